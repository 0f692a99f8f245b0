# A guest's script: redis-server, with I/O threads, answers redis-benchmark and saves from a child.
set -eu
cd "$(mktemp -d)"
redis-server --io-threads 2 --save '' --dir . --logfile log &
until [ "$(redis-cli ping 2>/dev/null)" = PONG ]; do sleep 0.1; done
redis-benchmark -q -n 1000 -c 8 --threads 2 -t set,get,incr,lpush,lpop,sadd,hset >/dev/null
[ "$(redis-cli get counter:__rand_int__)" = 1000 ]
redis-cli bgsave >/dev/null
until [ -s dump.rdb ]; do sleep 0.1; done
redis-cli shutdown nosave
wait $!
redis-check-rdb dump.rdb >/dev/null
echo passed
