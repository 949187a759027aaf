# shellcheck shell=bash
# SPDX-License-Identifier: GPL-2.0
# What the boots share.
# shellcheck source=tests/install/lib.sh
. /opt/lib.sh

# shellcheck disable=SC2034 # the boots use it
DISK=/dev/disk/by-id/virtio-
NVMET=/sys/kernel/config/nvmet

# eventually COMMAND…: the limit only ends a run that has hung.
eventually() {
  local - deadline=$((SECONDS + 300))
  set +x
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { set -x; raidtool status; "$@"; return; }
    sleep 1
  done
}

# holds ARRAY FILTER: whether the jq filter is true of the array's status.
holds() { raidtool status "$1" --json | jq -en "input | $2"; }
is_healthy() { holds "$1" '.state == "healthy" and .job == null'; }
is_degraded() { holds "$1" '.state == "degraded"'; }
is_running() { dmsetup info "$1" >/dev/null; }
none_waits() { [ -z "$(systemctl list-units --no-legend --state=active,activating 'raidtool-assemble@*')" ]; }
journal_has() { journalctl --quiet --boot --grep "$@"; }

# fill DIR NAME: writes a file, and keeps its checksum on the root's disk.
fill() {
  dd if=/dev/urandom of="$1/$2" bs=1M count=4 conv=fsync status=none
  (cd "$1" && md5sum "$2") >>"/root/${1##*/}.md5"
}

is_intact() {
  echo 1 >/proc/sys/vm/drop_caches
  mountpoint "$1" && (cd "$1" && md5sum --check "/root/${1##*/}.md5")
}

# Exports four files over NVMe/TCP on the loopback, each on a port of its own.
export_members() {
  local index
  modprobe -a nvmet-tcp nvme-tcp
  for index in 1 2 3 4; do
    truncate -s 64M "/root/remote$index.img"
    mkdir -p "$NVMET/subsystems/nqn.test:$index/namespaces/1" "$NVMET/ports/$index"
    (
      cd "$NVMET/subsystems/nqn.test:$index" || exit
      echo 1 >attr_allow_any_host
      echo "remote$index" >attr_serial
      echo "/root/remote$index.img" >namespaces/1/device_path
      echo 1 >namespaces/1/enable
      cd "$NVMET/ports/$index" || exit
      echo tcp >addr_trtype
      echo ipv4 >addr_adrfam
      echo 127.0.0.1 >addr_traddr
      echo "442$index" >addr_trsvcid
    )
    link_up "$index"
  done
}

link_up() { ln -s "$NVMET/subsystems/nqn.test:$1" "$NVMET/ports/$1/subsystems"; }
link_down() { rm "$NVMET/ports/$1/subsystems/nqn.test:$1"; }
remote() { echo "/dev/disk/by-id/nvme-Linux_remote$1"; }

# connect INDEX [OPTION]…
connect() {
  nvme connect --transport tcp --traddr 127.0.0.1 --trsvcid "442$1" --nqn "nqn.test:$1" \
    --reconnect-delay 1 --keep-alive-tmo 120 --ctrl-loss-tmo -1 "${@:2}"
  udevadm wait --timeout 300 "$(remote "$1")"
}

nothing_is_amiss_in_systemd() {
  systemctl --failed
  [ "$(systemctl is-system-running)" = running ]
}

the_root_is_on_the_array() { [ "$(findmnt --noheadings --output SOURCE /)" = /dev/mapper/system ]; }

# How long the initramfs looked for the root.
seconds_waited() { echo $(($(cat /run/time-local-premount) - $(cat /run/time-init-premount))); }
