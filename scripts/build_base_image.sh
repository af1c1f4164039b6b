#!/usr/bin/env bash
# Builds rkrp-base, a stand-in for python:3.13-slim, from Debian's packages, and records it in .env.
set -euo pipefail
cd "$(dirname "$0")/.."

build() {
    if ! command -v mmdebstrap >/dev/null; then
        if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
            echo "Building rkrp-base needs mmdebstrap: sudo apt-get install mmdebstrap" >&2
            exit 1
        fi
        echo "Installing mmdebstrap"
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
            mmdebstrap debian-archive-keyring >/dev/null
    fi

    local bundle=/etc/ssl/certs/ca-certificates.crt trust=()
    # Where there is no registry there is often a package proxy, with an authority of its own.
    if [ -f "${SSL_CERT_FILE:-$bundle}" ]; then
        trust=(--customize-hook="upload '${SSL_CERT_FILE:-$bundle}' $bundle")
    fi
    echo "Building rkrp-base from Debian 13, which takes about a minute"
    # Through a file, since a pipe would let docker import and tag half a system.
    archive=$(mktemp --suffix=.tar)
    trap 'rm -f "$archive"' EXIT
    mmdebstrap --quiet --variant=apt --include=python3,python3-venv,python-is-python3,ca-certificates \
        "${trust[@]}" trixie - >"$archive"
    docker import -c "ENV PIP_CERT=$bundle" -c "ENV SSL_CERT_FILE=$bundle" "$archive" rkrp-base >/dev/null
}

docker version >/dev/null
docker image inspect rkrp-base >/dev/null 2>&1 || build

others=$(grep -sv '^RKRP_BASE_IMAGE=' .env || true)
printf '%s\n' ${others:+"$others"} RKRP_BASE_IMAGE=rkrp-base >.env
echo "The base image is rkrp-base, as .env now says"
