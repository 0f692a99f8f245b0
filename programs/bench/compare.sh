# Sourced by the scripts that time programs beside QEMU. They set `emulator`, and the arrays `options`
# and `qemu_command`. Times are CPU seconds, each the median over SEEDS rounds in which the two take
# turns. The output must be QEMU's.
export LC_ALL=C TIMEFORMAT='%3U %3S'
seeds=${SEEDS:-3}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Usage: sample NAME COMMAND...
sample() {
  { time "${@:2}" </dev/null >"$work/$1.stdout" 2>"$work/$1.stderr"; } 2>>"$work/$1.times" ||
    { echo "failed: ${*:2}" >&2 && cat "$work/$1.stderr" >&2 && exit 1; }
}

median() { awk '{ print $1 + $2 }' "$work/$1.times" | sort -n | sed -n "$(((seeds + 1) / 2))p"; }

# Usage: compare LABEL PROGRAM ARGUMENTS...
compare() {
  rm -f "$work"/*.times
  for seed in $(seq 0 $((seeds - 1))); do
    sample qemu "${qemu_command[@]}" "${@:2}"
    sample ours "$emulator" exec --seed "$seed" "${options[@]}" "${@:2}"
    cmp "$work/qemu.stdout" "$work/ours.stdout"
  done
  awk -v label="$1" -v qemu="$(median qemu)" -v ours="$(median ours)" -v ratios="$work/ratios" \
    'BEGIN { printf "%-16s %7.2f %7.2f %7.2f\n", label, ours, qemu, ours / qemu; print ours / qemu >>ratios }'
}

geomean() {
  awk '{ sum += log($1) } END { printf "%-32s %7.2f\n", "geomean", exp(sum / NR) }' "$work/ratios"
  rm "$work/ratios"
}
