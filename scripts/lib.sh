# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# Names and helpers that the scripts share.

# The usual kernel is of the first of these series that the archive holds.
KERNEL_SERIES=7.3
STABLE_SERIES=6.12
TESTED_SERIES="$KERNEL_SERIES 7.2 $STABLE_SERIES"
CHECKOUT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
CACHE=${ECRAID_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/ecraid}
ROOT=$CACHE/root
export KERNEL_SERIES STABLE_SERIES TESTED_SERIES CHECKOUT CACHE ROOT

say() { printf '==> %s\n' "$*" >&2; }
die() { printf '%s: %s\n' "${0##*/}" "$*" >&2; exit 1; }

# Runs the calling script again under sudo, with the same cache.
become_root() {
  [ "$(id -u)" = 0 ] || exec sudo --preserve-env=HOME,PATH ECRAID_CACHE="$CACHE" "$0" "$@"
}

# step NAME KEY TEXT: runs function NAME unless it has run to its end with this KEY.
step() {
  local stamp=$CACHE/stamps/$1
  [ "$(cat "$stamp" 2>/dev/null)" != "$2" ] || return 0
  say "$3"
  mkdir -p "$CACHE/stamps"
  rm -f "$stamp"
  "$1"
  printf '%s\n' "$2" >"$stamp"
}

debian_mirror() {
  # shellcheck disable=SC2016 # apt expands these
  apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | head -n 1 | grep . ||
    die "apt knows no Debian mirror; run apt-get update on a Debian 12 or 13 host"
}

# bootstrap DIR PACKAGE…: a Debian 13 root with backports. DIR appears only once it is whole.
bootstrap() {
  local dir=$1 mirror options=()
  shift
  mirror=$(debian_mirror)
  while read -r line; do options+=("--aptopt=$line"); done < <(apt-config dump | grep -E '^Acquire::(https?::Proxy|Check-)')
  rm -rf --one-file-system "$dir" "$dir.part"
  unshare --mount mmdebstrap --mode=root --variant=apt --include="$*" "${options[@]}" \
    --keyring=/usr/share/keyrings/debian-archive-keyring.gpg \
    --dpkgopt=force-unsafe-io --dpkgopt='path-exclude=/usr/share/doc/*' \
    trixie "$dir.part" "deb $mirror trixie main" "deb $mirror trixie-backports main"
  mv "$dir.part" "$dir"
}

series_of() { grep -oE '^[0-9]+\.[0-9]+' <<<"$1"; }

# kernel_release [SERIES]: the root's kernel of that series, or its usual one.
# shellcheck disable=SC2120 # most callers want the usual one
kernel_release() {
  local usual
  usual=$(cat "$ROOT/etc/ecraid-kernel") || return
  if [ -z "${1-}" ] || [ "$1" = "$(series_of "$usual")" ]; then echo "$usual"; else cat "$ROOT/etc/ecraid-kernel-$1"; fi
}

# kernel_image RELEASE: its place differs between series, and between signed and unsigned packages.
kernel_image() {
  local image
  for image in "$ROOT/usr/lib/modules/$1"/vmlinuz{,.unsigned} "$ROOT/boot/vmlinuz-$1"; do
    if [ -f "$image" ]; then echo "$image"; return; fi
  done
  die "the root has no image of kernel $1"
}
