# Sourced with $work set. Points apt at Debian 13 on this machine's own mirror, with all its state
# in $work/apt, so that nothing is installed. Holds a lock on that folder until the caller exits.
# The packages are for riscv64, unless $architecture is set.

mkdir -p "$work"
work=$(cd "$work" && pwd)
apt=$work/apt${architecture:+-$architecture}
architecture=${architecture:-riscv64}
mkdir -p "$apt/lists/partial" "$apt/cache/archives/partial" "$apt/empty"
exec 9>"$apt/lock"
flock 9

mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sort -u | head -1)
[ -n "$mirror" ] || { echo "$0: apt knows no Debian mirror; run apt-get update" >&2; exit 1; }
key=signed-by=/usr/share/keyrings/debian-archive-keyring.gpg
printf '%s\n' "deb [arch=$architecture $key] $mirror trixie main" "deb-src [$key] $mirror trixie main" >"$apt/sources.list"
: >"$apt/status"
cat >"$apt/apt.conf" <<END
APT::Architecture "$architecture"; APT::Architectures { "$architecture"; }; APT::Sandbox::User "$(id -un)";
Acquire::Languages "none"; Acquire::Retries "3";
Dir::State::Lists "$apt/lists"; Dir::State::status "$apt/status"; Dir::Cache "$apt/cache";
Dir::Etc::SourceList "$apt/sources.list"; Dir::Etc::SourceParts "$apt/empty";
END
export APT_CONFIG="$apt/apt.conf"
apt-get update -qq
