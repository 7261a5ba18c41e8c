#!/bin/sh
# Puts nats-server 2.10 or later into a folder, for tests, benchmarks and the demo.
#
#   sh tests/cluster/get-broker.sh FOLDER
#
# It takes one that is installed. Debian 12's is too old, so on Debian it unpacks Debian 13's, from the mirror
# that apt uses. That needs no root, and changes nothing of apt's.
set -eu

target=$1/nats-server

suits() { "$1" --version 2>/dev/null | grep -Eq 'v(2\.[1-9][0-9]|[3-9])\.'; }

from_debian() {
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $VERSION_CODENAME" |
        grep -E '/debian/?$|/debian\.list/?$' | head -n 1)
    keys=/usr/share/keyrings/debian-archive-keyring.gpg
    cd "$scratch" && mkdir -p lists/partial && echo '#clear APT::Update;' >no-hooks &&
        echo "deb [signed-by=$keys] $mirror trixie main" >sources.list &&
        apt_here update && apt_here download nats-server && dpkg-deb --extract nats-server_*.deb .
}

apt_here() {
    apt-get -qq -c no-hooks -o Dir::Etc::SourceList="$scratch/sources.list" -o Dir::Etc::SourceParts=- \
        -o Dir::State::Lists="$scratch/lists" -o Dir::Cache="$scratch" -o APT::Sandbox::User="$(id -un)" "$@"
}

! suits "$target" || exit 0
for found in "$(command -v nats-server || true)" /usr/sbin/nats-server; do
    ! suits "$found" || exec ln -sf "$found" "$target"
done

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
[ ! -r /etc/os-release ] || . /etc/os-release
if [ "${ID-}" = debian ] && (from_debian) && install "$scratch/usr/sbin/nats-server" "$target"; then
    ! suits "$target" || exit 0
    rm "$target"
fi
echo "Install nats-server 2.10 or later. Without it, whatever needs a broker is skipped." >&2
exit 1
