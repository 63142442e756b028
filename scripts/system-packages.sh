#!/usr/bin/env bash
# Install those of the named Debian or Ubuntu packages that are missing, with sudo unless we are root.
# Usage: scripts/system-packages.sh PACKAGE...
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "There is no apt-get to install: $*" >&2
    exit 1
fi

missing=()
for package in "$@"; do
    [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

apt_get=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
if ((EUID != 0)); then
    if ! command -v sudo >/dev/null || ! { sudo -n true 2>/dev/null || sudo -v; }; then
        echo "Without root or sudo, ask an administrator for: apt-get install ${missing[*]}" >&2
        exit 1
    fi
    apt_get=(sudo "${apt_get[@]}")
fi

echo "Installing system packages: ${missing[*]}"
"${apt_get[@]}" update || echo "Some package lists could not be updated; going on with the others." >&2
"${apt_get[@]}" install --yes --no-install-recommends --no-remove "${missing[@]}" >/dev/null
