# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A QEMU machine that boots an installed root from a disk. guest/NAME holds the checks of boot NAME.

has_kvm() { grep -qwE 'vmx|svm' /proc/cpuinfo && [ -w /dev/kvm ]; }

new_machine() {
  MACHINE=$INSTALL/machine-$1 DISKS=()
  rm -rf --one-file-system "$MACHINE"
  mkdir "$MACHINE"
}

# add_disks SIZE NAME…
add_disks() {
  local disk
  for disk in "${@:2}"; do truncate -s "$1" "$MACHINE/$disk.img"; done
  DISKS+=("${@:2}")
}

# install_system ROOT: fills the disk `root`. Compilers and drivers are most of a root, and no boot
# needs them.
install_system() {
  local root=$MACHINE/root
  mkdir "$root"
  tar -C "$1" --exclude={./usr/{'src/[!e]*',include,libexec/gcc,lib/{gcc,rustlib,'llvm*','python*'}},./boot/'[vi]*'} \
    --exclude={./usr/share/{locale,man,perl,zoneinfo},./var/{cache/ecraid,lib/apt/lists},'./var/cache/apt/*.bin'} \
    --exclude={'libLLVM*','libclang*','librustc*','libz3*','qemu*','*-lto-dump*','kernel/sound'} \
    --exclude=kernel/drivers/{gpu,net,media,scsi,infiniband,iio,usb,staging} -c . | tar -C "$root" -x
  cp -r "$CHECKOUT"/tests/install/{guest/.,lib.sh} "$root/opt"
  cp "$root/opt/checks.service" "$root/etc/systemd/system"
  echo 'LABEL=plain / ext4 defaults 0 0' >"$root/etc/fstab"
  rm -f "$MACHINE/root.img"
  inside "$1" mke2fs -q -t ext4 -L plain -d "$root" "$MACHINE/root.img" 3G >&2
  rm -rf --one-file-system "$root"
}

# boot NAME ROOT RELEASE [WORD]…: starts that kernel of ROOT, with the words on its command line.
# ABSENT names disks to leave out, and INITRD is another initramfs than the kernel's own.
boot() {
  local disk qemu results=$MACHINE/results-$1 console=$MACHINE/console-$1
  local line="root=LABEL=plain rw console=ttyS0 panic=-1 oops=panic panic_on_warn=1 no_timer_check ${*:4}"
  line+=" systemd.wants=checks.service systemd.setenv=BOOT=$1 systemd.default_device_timeout_sec=900"
  if has_kvm; then
    qemu=(-accel kvm -cpu host)
  else
    qemu=(-accel "tcg,thread=multi" -cpu "max,la57=off,erms=off,fsrm=off,fzrm=off,fsrs=off,fsrc=off")
    line+=" mitigations=off tsc=reliable cryptomgr.notests"
  fi
  for disk in root "${DISKS[@]}"; do
    [[ " ${ABSENT-} " = *" $disk "* ]] || qemu+=(-device "virtio-blk-pci,drive=$disk,serial=$disk"
      -drive "if=none,id=$disk,file=$MACHINE/$disk.img,format=raw,cache=unsafe")
  done
  say "Running $1 on kernel $3; its console is $console"
  timeout 3600 "$CHECKOUT/scripts/in-root" qemu-system-x86_64 -nodefaults -no-user-config -display none -no-reboot \
    -smp 2 -m 1G -kernel "$2/boot/vmlinuz-$3" -initrd "${INITRD:-$2/boot/initrd.img-$3}" \
    -append "$line" -serial "file:$console" -serial "file:$results" "${qemu[@]}" </dev/null || :
  tr -d '\r' <"$results" | sed '/^finished$/,$d'
  if grep -q ^finished "$results" && grep -qaE 'reboot: Power down|sysrq: Resetting' "$console" &&
    ! grep -qa 'ordering cycle' "$console"; then
    echo "ok $1 runs to its end"
  else
    echo "FAILED $1 runs to its end"
    tail -n 40 "$console" | sed 's/^/    /'
    return 1
  fi
}
