# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# The roots that the parts share. Each is a copy of the one before, kept until its inputs change.
#   CLEAN     Debian 13 as installed: its own kernel, no backports, no headers, no compiler
#   STOCK     after `apt install ./dist/*.deb`
#   UPGRADED  after an upgrade to the kernel of backports

INSTALL=$CACHE/install
CLEAN=$INSTALL/clean
STOCK=$INSTALL/stock
UPGRADED=$INSTALL/upgraded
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

copy_root() {
  rm -rf --one-file-system "$2"
  cp -a --reflink=auto "$1" "$2"
}

add_backports() {
  echo "deb $(debian_mirror) trixie-backports main" >"$1/etc/apt/sources.list.d/backports.list"
  logged update apt_in "$1" update
}

newest_kernel() { find "$1/boot" -name 'vmlinuz-*' -printf '%P\n' | cut -d- -f2- | sort -V | tail -n 1; }

# has_module ROOT RELEASE
has_module() { [ "$(inside "$1" modinfo -k "$2" -F name dm-ecraid)" = dm_ecraid ]; }

# initramfs_holds ROOT RELEASE PATTERN
initramfs_holds() { inside "$1" lsinitramfs "/boot/initrd.img-$2" | grep "$3"; }

all_configured() { [ -z "$(inside "$1" dpkg --audit)" ]; }

install_clean() {
  logged bootstrap bootstrap "$CLEAN" "${CLEAN_PACKAGES//$'\n'/ }"
  sed -i /backports/d "$CLEAN/etc/apt/sources.list"
  # A small initramfs boots much faster on an emulated CPU.
  printf '%s\n' MODULES=list RESUME=none COMPRESSLEVEL=1 >"$CLEAN/etc/initramfs-tools/conf.d/small"
  printf '%s\n' virtio_blk virtio_pci ext4 >>"$CLEAN/etc/initramfs-tools/modules"
  logged update apt_in "$CLEAN" update
  logged kernel apt_in "$CLEAN" install linux-image-amd64
}

install_stock() {
  copy_root "$CLEAN" "$STOCK"
  logged update apt_in "$STOCK" update
  logged stock apt_in "$STOCK" install "$CHECKOUT"/dist/*.deb
}

install_upgraded() {
  copy_root "$STOCK" "$UPGRADED"
  add_backports "$UPGRADED"
  logged upgraded apt_in "$UPGRADED" install -t trixie-backports linux-image-amd64 linux-headers-amd64
}

made_at() { stat -c %Y "$CACHE/stamps/$1"; }

need_clean() { step install_clean "trixie $CLEAN_PACKAGES" "Making a clean Debian 13 root"; }

# shellcheck disable=SC2034 # the parts use it
need_stock() {
  need_clean
  step install_stock "$(cat "$CHECKOUT"/dist/*.deb | sha256sum) $(made_at install_clean)" "Installing the packages"
  STABLE=$(newest_kernel "$STOCK")
}

# shellcheck disable=SC2034 # the parts use it
need_upgraded() {
  need_stock
  step install_upgraded "$(made_at install_stock)" "Upgrading to the kernel of backports"
  BACKPORT=$(newest_kernel "$UPGRADED")
}
