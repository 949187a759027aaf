# SPDX-License-Identifier: GPL-2.0
# The lints and the host tests. `make test` runs these and the slower ones.
name: check

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: check-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    # The set-up needs Debian's apt, and mounts the root that it makes. The image has no cargo, so
    # scripts/cargo takes that root's, which is the oldest that the project supports.
    container:
      image: debian:13
      options: --privileged
    steps:
      - run: apt-get update && apt-get install --yes --no-install-recommends ca-certificates git make
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - id: setup
        run: scripts/setup
      - run: make --keep-going lint
      - if: ${{ !cancelled() && steps.setup.outcome == 'success' }}
        run: scripts/cargo test --workspace --locked --no-fail-fast
