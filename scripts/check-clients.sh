#!/usr/bin/env bash
# Lints all of the Python and Go, and checks the types of the Python that is not a test.
set -euo pipefail
cd "$(dirname "$0")/.."
node scripts/system-packages.mjs python3 go mypy flake8

flake8 --max-line-length 100 protocol examples test
mypy --strict --python-version 3.9 --cache-dir node_modules/.cache/mypy \
  protocol/clients/python/logos_harness examples/polyglot/words.py

unformatted=$(gofmt -l protocol examples test)
if [ -n "$unformatted" ]; then
  echo "Run gofmt -w on: $unformatted" >&2
  exit 1
fi
for module in protocol/clients/go examples/polyglot test/fixtures/conformance; do
  (cd "$module" && go vet .)
done
