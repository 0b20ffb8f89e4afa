# shellcheck shell=bash
# Sourced by the other scripts: installs what is missing on Debian and Ubuntu.

build_packages=(
    build-essential pkg-config libgbm-dev libinput-dev libseat-dev libudev-dev libwayland-dev libxkbcommon-dev
    libvulkan1 mesa-vulkan-drivers xkb-data
)

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "This needs root, and there is no sudo: $*" >&2
        return 1
    fi
}

is_installed() {
    dpkg-query -W -f '${db:Status-Status}\n' "$1" 2>/dev/null | grep -qx installed
}

install_missing() {
    if ! command -v dpkg-query >/dev/null; then
        echo "Not Debian or Ubuntu. If this fails, install your system's equivalents of: $*" >&2
        return
    fi
    local package missing=()
    for package; do
        is_installed "$package" || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing: ${missing[*]}" >&2
    # apt fails, and does not wait, while another script is using it.
    local apt=(as_root flock /var/lib/apt env DEBIAN_FRONTEND=noninteractive apt-get -qq)
    "${apt[@]}" update >&2
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2
}

prepare_to_build() {
    PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
    if ! command -v cargo >/dev/null; then
        echo "Overplane needs Rust 1.95 or later. Get it from https://rustup.rs, then run this again." >&2
        return 1
    fi
    install_missing "${build_packages[@]}" "$@"
}

# Makes the folder $stage, which the lab's users see as their current one. Pictures left there go to target/.
open_stage() {
    stage=$(mktemp -d)
    chmod 755 "$stage"
    trap 'cp "$stage"/*.{png,svg} target 2>/dev/null || true; rm -rf "$stage"' EXIT
}

lab_dir=${LAB_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/overplane-lab}

lab() (
    local script=$PWD/tests/lab/lab
    cd "$stage" || exit
    as_root env LAB_DIR="$lab_dir" LAB_TIMEOUT="${LAB_TIMEOUT:-1500}" LAB_QEMU="${LAB_QEMU--device virtio-gpu-pci}" \
        LAB_KERNEL_ARGS="${LAB_KERNEL_ARGS:-}" "$script" "$@"
)

# cross FOLDER 'SHELL COMMAND' [boot]: runs it there, in the root that builds for Arm, or on an arm64 kernel.
cross() (
    local script=$PWD/tests/lab/cross
    cargo fetch --locked
    cd "$1" || exit
    as_root env LAB_DIR="$lab_dir" LAB_TIMEOUT="${LAB_TIMEOUT:-7200}" CARGO_HOME="${CARGO_HOME:-$HOME/.cargo}" "$script" "${3:-run}" "$2"
)
