#!/usr/bin/env bash
# Starts the Compose stack, waits until all its workers are live, and prints what to try first.
set -euo pipefail
cd "$(dirname "$0")/.."

RKRP_BASE_IMAGE=$(scripts/find_base_image.sh)
export RKRP_BASE_IMAGE
docker compose up --detach --build --wait --wait-timeout 180

# Inside the master's container the token and the certificates are at hand, whatever they are.
workers=$(docker compose ps --quiet worker | wc -l)
docker compose exec -T master rkrp status --wait-for $((workers)) --timeout 180 >/dev/null

address=$(docker compose port master 50051)
dashboard=$(docker compose port master 8787)
cat <<TEXT

rkrp is serving at $address, with $((workers)) workers. Try:

  .venv/bin/python -c 'import rkrp; print(rkrp.Client("$address").matmul([[1, 2], [3, 4]], [5, 6]))'

Its dashboard is at http://$dashboard/ (or https, with TLS).

\`make down\` removes the stack.
TEXT
