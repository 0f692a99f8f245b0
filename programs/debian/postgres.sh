# A guest's script: PostgreSQL 17 runs initdb and pgbench, and then the balances must agree.
set -eu
export PATH=/usr/lib/postgresql/17/bin:$PATH PGDATABASE=postgres PGHOST=127.0.0.1
cd "$(mktemp -d)"
export PGDATA=$PWD/data
trap '[ $? = 0 ] || cat log >&2' EXIT
initdb --auth trust --no-locale >log
pg_ctl start --wait --log log -o "-k $PWD" >/dev/null
# pgbench's own tables and transaction, but with 100 accounts, so that clients meet on them.
pgbench --initialize --init-steps tp 2>>log
psql -qc 'insert into pgbench_branches values (1, 0);
    insert into pgbench_tellers select n, 1, 0 from generate_series(1, 10) n;
    insert into pgbench_accounts select n, 1, 0 from generate_series(1, 100) n'
pgbench --show-script tpcb-like 2>&1 | sed 's/100000 \* :scale/100/' >transaction
pgbench --client 4 --jobs 2 --transactions 25 --file transaction >>log 2>&1
[ "$(psql -Atc 'select count(*) = 100 and sum(delta) = all (
    select sum(abalance) from pgbench_accounts union all
    select sum(tbalance) from pgbench_tellers union all
    select sum(bbalance) from pgbench_branches) from pgbench_history')" = t ]
pg_ctl stop >/dev/null
if grep -E 'PANIC|ERROR|WARNING|terminated by' log; then exit 1; fi
echo passed
