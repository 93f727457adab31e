#!/usr/bin/env bash
# What the parts of check-packages share.

DISK=iqn.2026-12.test:disk

step() { echo "$(date +%T) $*"; }

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# Shows a command's output only if it fails.
quietly() {
  local output
  output=$("$@" 2>&1) || fail "$*"$'\n'"$output"
}

# says PATTERN COMMAND...: the command succeeds, and a line of its output matches.
says() {
  local output
  output=$("${@:2}" 2>&1) && grep -qE -- "$1" <<<"$output"
}

expect() { says "$@" || fail "${*:2} should say $1, and says: $("${@:2}" 2>&1)"; }

# refused PATTERN COMMAND...: the command fails, and says why.
refused() {
  local output
  if output=$("${@:2}" 2>&1) || ! grep -qE -- "$1" <<<"$output"; then
    fail "${*:2} should fail with $1, and says: $output"
  fi
}

wait_for() {
  local deadline=$((SECONDS + 90))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || fail "waited in vain for: $*"
    sleep 0.2
  done
}

# url [TARGET]: LUN 0 at the default portal. Each check has a network of its own.
url() { echo "iscsi://127.0.0.1/${1:-$DISK}/0"; }

# in_store DIRECTORY ARGUMENTS...: buildah, with its images there and not among the system's.
in_store() {
  BUILDAH_ISOLATION=chroot buildah --root "$1/images" --runroot "$1/state" --storage-driver vfs "${@:2}"
}
