# A guest's script: pipelines, jobs, a parallel make, and git with itself as the server.
set -eu -o pipefail
cd "$(mktemp -d)"
[ "$(echo hi | cat | tr a-z A-Z)" = HI ]
[ "$(cat <(echo a) <(echo b) | wc -l)" = 2 ]
sleep 1000 &
kill %1
wait $! || [ $? = 143 ]

printf 'all: a b c d e f\n\tcat $^\na b c d e f:\n\tsleep 1; echo $@ >$@\n' >Makefile
SECONDS=0
[ "$(make -s -j4 | tr -d '\n')" = abcdef ]
[ $SECONDS -le 3 ]

git init -q --initial-branch main first
seq 1000 >first/numbers
git -C first add numbers
git -C first -c user.name=guest -c user.email=guest@localhost commit -qm 'Count to 1000'
git clone -q first linked
git clone -q --no-local first fetched
git -C fetched gc -q
git -C fetched fsck
[ "$(cat linked/numbers fetched/numbers | wc -l)" = 2000 ]
echo passed
