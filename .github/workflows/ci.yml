name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

env:
  CARGO_INCREMENTAL: 0
  RUSTUP_TOOLCHAIN: 1.95.0

# The tests install Debian's packages and boot Debian's kernel, so the jobs run in Debian.
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    container:
      image: rust:1.95.0-bookworm
      # Its user is root. The tests also make network namespaces, mounts and loop devices.
      options: --privileged --init --shm-size 1g --volume /dev:/dev
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - uses: actions/cache@v4
        with:
          path: |
            /usr/local/cargo/registry
            target/debug
          key: test-${{ env.RUSTUP_TOOLCHAIN }}-${{ hashFiles('Cargo.lock') }}
          restore-keys: test-${{ env.RUSTUP_TOOLCHAIN }}-
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: rustup component add clippy rustfmt
      - run: .ci/run

  compatibility:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    container: rust:1.95.0-bookworm
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/cache@v4
        with:
          path: |
            /usr/local/cargo/registry
            target/debug
            target/compatibility
          key: compatibility-${{ env.RUSTUP_TOOLCHAIN }}-${{ hashFiles('Cargo.lock') }}
          restore-keys: compatibility-${{ env.RUSTUP_TOOLCHAIN }}-
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: tests/tools/install-packages python3 libiscsi-bin qemu-utils qemu-block-extra
      - run: tests/tools/check-compatibility
