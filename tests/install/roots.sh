# shellcheck shell=bash
# The roots of scripts/test-install. CLEAN is Debian 13 with the backports kernel, and neither
# headers nor a compiler. INSTALLED is a copy that has been given ecraid-dkms.

INSTALL=$CACHE/install
CLEAN=$INSTALL/clean
INSTALLED=$INSTALL/installed
CLEAN_PACKAGES="systemd-sysv udev initramfs-tools zstd e2fsprogs jq lvm2 cryptsetup systemd-cryptsetup
nvme-cli iproute2 virtme-ng qemu-system-x86 busybox-static"

# inside ROOT COMMAND…
inside() { "$CHECKOUT/scripts/in-root" --root "$@"; }

# apt_in ROOT ARGUMENT…: downloads are kept for later runs.
apt_in() {
  mkdir -p "$INSTALL/downloads/partial"
  inside "$1" env DEBIAN_FRONTEND=noninteractive apt-get -y -q --no-install-recommends \
    -o Dir::Cache::archives="$INSTALL/downloads" -o APT::Sandbox::User=root "${@:2}" </dev/null
}

# logged NAME COMMAND…: keeps the output in NAME.log, and shows its end on failure.
logged() {
  "${@:2}" >"$INSTALL/$1.log" 2>&1 || { tail -n 40 "$INSTALL/$1.log" >&2; die "see $INSTALL/$1.log"; }
}

install_clean() {
  rm -rf "$INSTALL/trees"
  logged bootstrap bootstrap "$CLEAN" "${CLEAN_PACKAGES//$'\n'/ }"
  # A small initramfs boots much faster on an emulated CPU.
  printf '%s\n' MODULES=list RESUME=none >"$CLEAN/etc/initramfs-tools/conf.d/small"
  printf '%s\n' virtio_blk ext4 >>"$CLEAN/etc/initramfs-tools/modules"
  logged update apt_in "$CLEAN" update
  logged kernel apt_in "$CLEAN" install -t trixie-backports linux-image-amd64
}

# The kernel's prepared tree takes minutes to make, so it is carried over until its recipe changes.
install_module() {
  local trees
  trees=$INSTALL/trees/$(cat "$CHECKOUT"/{scripts/prepare-kernel,packaging/dkms/build-module} | sha256sum | cut -c1-16)
  rm -rf --one-file-system "$INSTALLED"
  cp -a --reflink=auto "$CLEAN" "$INSTALLED"
  [ ! -d "$trees" ] || cp -a "$trees" "$INSTALLED/var/cache/ecraid"
  logged module apt_in "$INSTALLED" install "$CHECKOUT"/dist/ecraid-dkms_*.deb
  rm -rf "$INSTALL/trees"
  mkdir "$INSTALL/trees"
  cp -a "$INSTALLED/var/cache/ecraid" "$trees"
}

make_clean_root() {
  step install_clean "$(kernel_release) $CLEAN_PACKAGES" "Making a clean Debian 13 root with the backports kernel"
}

make_roots() {
  local contents
  contents=$(dpkg-deb --ctrl-tarfile "$CHECKOUT"/dist/ecraid-dkms_*.deb | tar -xO | sha256sum)
  make_clean_root
  step install_module "$contents $(stat -c %Y "$CACHE/stamps/install_clean")" "Installing ecraid-dkms"
  # shellcheck disable=SC2034 # the checks use it
  RELEASE=$(basename "$CLEAN"/usr/lib/modules/*)
}
