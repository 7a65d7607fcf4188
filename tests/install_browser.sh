#!/bin/sh
# Gives the tests of the HTML page a Chromium, unless one is on the path. $1 is the Python to use.
set -eu
if command -v chromium >/dev/null || command -v chromium-browser >/dev/null; then
    exit 0
fi
as_root=$([ "$(id -u)" = 0 ] || echo "sudo -n")
# Debian's package brings the libraries that it needs. Ubuntu's is a snap, which containers lack.
if grep -qsx ID=debian /etc/os-release && $as_root true 2>/dev/null; then
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends chromium >/dev/null
elif $as_root true 2>/dev/null; then
    "$1" -m playwright install --with-deps --only-shell chromium
else
    "$1" -m playwright install --only-shell chromium
fi
