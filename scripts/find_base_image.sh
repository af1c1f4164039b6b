#!/usr/bin/env bash
# Prints the base image that Compose will use, once the engine has it. With no registry, that is rkrp-base.
set -euo pipefail
cd "$(dirname "$0")/.."

named=${RKRP_BASE_IMAGE:-$(grep -s '^RKRP_BASE_IMAGE=' .env | tail -n 1 | cut -d= -f2- | tr -d "\"'" || true)}
image=${named:-python:3.13-slim}

docker version >/dev/null
if docker image inspect "$image" >/dev/null 2>&1; then
    :
elif [ "$image" = rkrp-base ]; then
    scripts/build_base_image.sh >&2
elif ! docker pull --quiet "$image" >&2; then
    if [ -n "$named" ]; then
        echo "RKRP_BASE_IMAGE names $image, which is not here and cannot be pulled" >&2
        exit 1
    fi
    scripts/build_base_image.sh >&2
    image=rkrp-base
fi
echo "$image"
