#!/bin/sh
# Runs in a host's new namespaces: sets them up, keeps them until standard input closes, then ends
# the processes in them. Standard input closes however the test ends, even by SIGKILL.
# Usage: host.sh NAME FOLDER
# shellcheck disable=SC3013 # dash, bash and busybox all have -ef.
set -eu
name=$1 folder=$2

for kind in mnt net uts; do
    if ! [ -e "/proc/$PPID/ns/$kind" ] || [ "/proc/$$/ns/$kind" -ef "/proc/$PPID/ns/$kind" ]; then
        echo "host.sh: not in a $kind namespace of its own" >&2
        exit 1
    fi
done

# From here on, writes to these trees are seen by this host alone.
mount -t tmpfs -o mode=755 tmpfs /run
mount -t tmpfs -o mode=755 tmpfs /var/log
mount -t tmpfs -o mode=755 tmpfs /usr/local/bin
for tree in /etc /usr/bin; do
    layer=/run/layers$tree
    mkdir -p "$layer/upper" "$layer/work"
    mount -t overlay -o "lowerdir=$tree,upperdir=$layer/upper,workdir=$layer/work" overlay "$tree"
done

echo "$name" >/proc/sys/kernel/hostname
rm -rf /etc/hosts /etc/resolv.conf /etc/motd /etc/profile.d /etc/bash.bashrc /etc/ssh
mkdir /etc/ssh /run/sshd
printf '%s: files\n' passwd group shadow hosts >/etc/nsswitch.conf
echo 'multi on' >/etc/host.conf
printf '127.0.0.1 localhost\n::1 localhost\n' >/etc/hosts
printf '%s\n' "PS1=\"\$USER@$name\\\$ \"" >/etc/profile
install -m 664 -g utmp /dev/null /run/utmp

sed -i -E '/^(root|alice|bob):/d' /etc/passwd /etc/group
: >/etc/shadow
install -d -m 1777 "$folder/run"
for account in root:0 alice:61001 bob:61002; do
    user=${account%:*} id=${account#*:}
    echo "$user:*:$id:$id::$folder/home/$user:/bin/bash" >>/etc/passwd
    echo "$user:*:$id:" >>/etc/group
    install -d -m 700 -o "$id" -g "$id" "$folder/home/$user" "$folder/run/$user"
done

# Filter by source loosely, as systemd does, and keep new interfaces from sending IPv6
# autoconfiguration.
echo 2 >/proc/sys/net/ipv4/conf/all/rp_filter
echo 1 >/proc/sys/net/ipv6/conf/default/addr_gen_mode
echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad
echo 0 >/proc/sys/net/ipv6/conf/default/accept_ra
ip link set lo up

echo ready
read -r _ || true

# A process may fork during a pass, so repeat until a pass finds none.
found=yes
while [ "$found" ]; do
    found=
    for process in /proc/[0-9]*; do
        pid=${process#/proc/}
        if [ "$pid" != $$ ] && [ "$process/ns/mnt" -ef /proc/$$/ns/mnt ]; then
            kill -KILL "$pid" 2>/dev/null && found=yes
        fi
    done
done
rm -rf "$folder"
