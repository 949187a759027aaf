# shellcheck shell=bash
# Boots the installed root from a disk, with its own initramfs. guest/boot-N holds each boot's checks.

MACHINE=$INSTALL/machine
DISKS=(home{1..5} vault{1..4} short{1..4} slices)

has_kvm() { grep -qwE 'vmx|svm' /proc/cpuinfo && [ -w /dev/kvm ]; }

# The compilers and QEMU are most of the root, and a boot needs none of them.
make_machine() {
  local root=$MACHINE/root disk
  rm -rf --one-file-system "$MACHINE"
  mkdir -p "$root"
  tar -C "$INSTALLED" --exclude={./usr/{src,include,libexec/gcc,lib/{gcc,rustlib,'llvm*'}},./var/cache/ecraid} \
    --exclude={'libLLVM*','libclang*','librustc*','qemu*'} -c . | tar -C "$root" -x
  logged raidtool apt_in "$root" install "$CHECKOUT"/dist/raidtool_*.deb
  cp -r "$CHECKOUT"/tests/install/{guest/.,lib.sh} "$root/opt"
  cp "$root/opt/checks.service" "$root/etc/systemd/system"
  echo '/dev/vda / ext4 defaults 0 0' >"$root/etc/fstab"
  inside "$root" mke2fs -q -t ext4 -d "$root" "$MACHINE/root.img" 3G >&2
  rm -rf --one-file-system "$root"
  for disk in "${DISKS[@]}"; do truncate -s 64M "$MACHINE/$disk.img"; done
  truncate -s 256M "$MACHINE/slices.img"
}

# boot NUMBER [ABSENT DISK]
boot() {
  local disk qemu line="root=/dev/vda rw console=ttyS0 panic=-1 oops=panic panic_on_warn=1 no_timer_check"
  local results=$MACHINE/results-$1 console=$MACHINE/console-$1
  line+=" systemd.wants=checks.service systemd.setenv=BOOT=$1 systemd.default_device_timeout_sec=900"
  # LVM's unit removes all mapped devices at shutdown, and would hide what raidtool-stop does.
  [ "$1" != 3 ] || line+=" systemd.mask=blk-availability.service systemd.journald.forward_to_console"
  if has_kvm; then
    qemu=(-accel kvm -cpu host)
  else
    qemu=(-accel "tcg,thread=multi" -cpu "max,la57=off,erms=off,fsrm=off,fzrm=off,fsrs=off,fsrc=off")
    line+=" mitigations=off tsc=reliable cryptomgr.notests"
  fi
  for disk in root "${DISKS[@]}"; do
    [ "$disk" = "${2-}" ] || qemu+=(-drive "if=none,id=$disk,file=$MACHINE/$disk.img,format=raw,cache=unsafe"
      -device "virtio-blk-pci,drive=$disk,serial=$disk")
  done
  say "Boot $1; its console is $console"
  timeout 3600 "$CHECKOUT/scripts/in-root" qemu-system-x86_64 -nodefaults -no-user-config -display none -no-reboot \
    -smp 2 -m 1G -kernel "$INSTALLED/boot/vmlinuz-$RELEASE" -initrd "$INSTALLED/boot/initrd.img-$RELEASE" \
    -append "$line" -serial "file:$console" -serial "file:$results" "${qemu[@]}" </dev/null || :
  tr -d '\r' <"$results" | sed '/^finished$/,$d'
  if grep -q ^finished "$results" && grep -qaE 'reboot: Power down|sysrq: Resetting' "$console" &&
    ! grep -qa 'ordering cycle' "$console"; then
    echo "ok boot $1 runs to its end"
  else
    echo "FAILED boot $1 runs to its end"
    tail -n 40 "$console" | sed 's/^/    /'
    return 1
  fi
}

a_remote_array_is_stopped_before_the_network() { grep -a 'raidtool.*Stopped remote' "$MACHINE/console-3"; }

test_boots() {
  say "Installing raidtool and making the machine's disks"
  make_machine
  if boot 1 && boot 2 short4 && boot 3; then check a_remote_array_is_stopped_before_the_network; fi
}
