# A guest's script: PostgreSQL 17 runs initdb and pgbench, and then the balances must agree.
set -eu
export PATH=/usr/lib/postgresql/17/bin:$PATH PGDATABASE=postgres PGHOST=127.0.0.1
cd "$(mktemp -d)"
export PGDATA=$PWD/data
trap '[ $? = 0 ] || cat log >&2' EXIT
initdb --auth trust --no-locale >log
pg_ctl start --wait --log log -o "-k $PWD" >/dev/null
pgbench --initialize --quiet 2>>log
pgbench --client 4 --jobs 2 --transactions 100 >>log 2>&1
[ "$(psql -Atc 'select count(*) = 400 and sum(delta) = all (
    select sum(abalance) from pgbench_accounts union all
    select sum(tbalance) from pgbench_tellers union all
    select sum(bbalance) from pgbench_branches) from pgbench_history')" = t ]
pg_ctl stop >/dev/null
if grep -E 'PANIC|ERROR|WARNING|terminated by' log; then exit 1; fi
echo passed
