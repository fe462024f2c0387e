#!/bin/sh
# Runs a command beside an Avahi daemon and a system bus of its own. It needs fresh mount, UTS and PID namespaces.
set -e
hostname "$1"
shift
mount -t tmpfs none /run
printf 'root:x:0:0::/:\navahi:x:0:0::/:\n' >/run/passwd
printf 'root:x:0:\navahi:x:0:\n' >/run/group
mount --bind /run/passwd /etc/passwd
mount --bind /run/group /etc/group
echo '<busconfig><listen>unix:path=/run/bus</listen><policy context="default"><allow user="*"/><allow own="*"/>
<allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>' >/run/bus.conf
export DBUS_SYSTEM_BUS_ADDRESS=unix:path=/run/bus
dbus-daemon --config-file /run/bus.conf --fork
avahi-daemon --file /dev/null --no-drop-root --no-chroot --no-rlimits --daemonize
exec "$@"
