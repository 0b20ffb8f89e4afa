# shellcheck shell=bash disable=SC2154  # $lab_dir and $root are set elsewhere
# Sourced, after scripts/packages.sh, by the scripts that keep a Debian root in the lab's folder.
dir=$lab_dir

# once NAME FUNCTION INPUTS: runs a step unless it has already run to its end with these inputs.
once() {
    local stamp=$dir/$1.stamp inputs
    inputs=$(sha256sum <<<"$3")
    [ "$(cat "$stamp" 2>/dev/null)" != "$inputs" ] || return 0
    rm -f "$stamp"
    "$2" >&2
    echo "$inputs" >"$stamp"
}

# enter_root ROOT 'SHELL COMMAND' ['SHELL COMMAND']: ends this script with the first command, run in a chroot whose /mnt
# is the current folder. The second runs before it and outside, with the root as $0, to mount more.
enter_root() {
    # shellcheck disable=SC2016  # expanded by the inner shell
    exec timeout "${LAB_TIMEOUT:-600}" unshare --mount --pid --fork --kill-child bash -ec '
        mount --bind "$PWD" "$0/mnt"
        mount -t proc proc "$0/proc"
        mount --bind -o ro "$0/proc/sys" "$0/proc/sys"
        mount --rbind /dev "$0/dev"
        mount --rbind /sys "$0/sys"
        for dir in run tmp; do mount -t tmpfs tmpfs "$0/$dir"; done
        mkdir -m 700 "$0/run/user"
        eval "$2"
        exec chroot "$0" env -i -C /mnt PATH=/usr/sbin:/usr/bin HOME=/tmp XDG_RUNTIME_DIR=/run/user LANG=C.UTF-8 bash -c "$1"
    ' "$1" "$2" "${3:-}"
}

# open_job 'SHELL COMMAND': makes the folder $job, in which a guest finds its command and leaves its status.
open_job() {
    job=$(mktemp -d)
    trap 'rm -rf "$job"' EXIT
    printf '%s\n' "$1" >"$job/command"
}

# run_guest QEMU [OPTION]...: ends this script with the job, in a guest that is given $root and the current folder.
run_guest() {
    timeout "${LAB_TIMEOUT:-600}" "$@" -accel "tcg,thread=${threads:-multi}" \
        -nodefaults -nic none -display none -serial stdio -no-reboot \
        -virtfs "local,path=$root,mount_tag=root,security_model=none,multidevs=remap,readonly=on" \
        -virtfs "local,path=$PWD,mount_tag=cwd,security_model=none,multidevs=remap" \
        -virtfs "local,path=$job,mount_tag=job,security_model=none" \
        </dev/null | sed -u 's/\r$//; /sysrq: Power Off/d; /reboot: Power down/d'
    [ -f "$job/status" ] || { echo "lab: the guest ended before the command did" >&2; exit 125; }
    exit "$(cat "$job/status")"
}
