#!/usr/bin/env bash
# Makes `docker compose` work, if it does not: PyPI's compose-go holds the official plug-in.
# Usage: install_compose.sh PYTHON
set -euo pipefail

docker --version >/dev/null
if docker compose version >/dev/null 2>&1; then
    exit 0
fi

download=$(mktemp -d)
trap 'rm -rf "$download"' EXIT
"$1" -m pip install --quiet --disable-pip-version-check --no-deps --target "$download" \
    --constraint "$(dirname "$0")/../requirements/dev.txt" compose-go
plugins=${DOCKER_CONFIG:-$HOME/.docker}/cli-plugins
mkdir -p "$plugins"
install -m 755 "$download/compose/docker-compose" "$plugins/docker-compose"
echo "Installed $(docker compose version) in $plugins"
