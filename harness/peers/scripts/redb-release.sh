#!/bin/sh
# Runs the redb crash test against each release that is named, in a scratch copy of this package.
#
#     scripts/redb-release.sh 4.1.0 4.2.0
#
# SEEDS sets the number of seeds, and TEST the test. It exits with 1 if a release fails, and with 2
# if one cannot be built.
set -eu

usage() {
    echo "usage: $0 VERSION...   (4.x.y or 5.x.y)" >&2
    exit 2
}
[ $# -gt 0 ] || usage
for version; do
    printf '%s\n' "$version" | grep -Eqx '[45]\.[0-9]+\.[0-9]+' || usage
done

peers=$(cd "$(dirname "$0")/.." && pwd)
test=${TEST:-survives_kills_and_power_cuts}
# All but redb is built already if the package's own tests have run.
export CARGO_TARGET_DIR="${CARGO_TARGET_DIR:-$peers/target}"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

status=0
for version; do
    copy=$scratch/$version
    mkdir -p "$copy/tests"
    cp -R "$peers/tests/common" "$peers/tests/redb" "$copy/tests"
    cp "$peers/Cargo.lock" "$copy"
    # The benchmark is left out, since it needs the newest redb.
    sed -e '/^\[\[bin\]\]/,/^$/d' \
        -e "s|^redb = .*|redb = \"=$version\"|" \
        -e "s|path = \"\.\./\.\./kernel|path = \"${peers%/*/*}/kernel|" \
        -e "s|path = \"\.\.\"|path = \"${peers%/*}\"|" \
        "$peers/Cargo.toml" >"$copy/Cargo.toml"
    case $version in
    4.*) cp "$peers/scripts/redb-4.rs" "$copy/tests/redb/release.rs" ;;
    esac

    set -- --release --manifest-path "$copy/Cargo.toml" --test redb
    cargo test "$@" --no-run || exit 2
    echo "== redb $version"
    cargo test --quiet "$@" -- --nocapture "$test" || status=1
done
exit $status
