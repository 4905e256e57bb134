# Builds the wheels and the npm packages, and keeps them as artifacts of the run. It publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  # A crate from `requeue init` gets requeue from this commit.
  REQUEUE_GIT_URL: ${{ github.server_url }}/${{ github.repository }}
  REQUEUE_GIT_REV: ${{ github.sha }}

defaults:
  run:
    shell: bash

jobs:
  linux-x64:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: ./.github/actions/packages
        with:
          platform: linux-x64
      - name: Take the binary for Azure from the wheel
        run: unzip -j target/packages/*.whl '*.data/scripts/requeue' -d target/azure
      - uses: actions/upload-artifact@v4
        with:
          name: azure-binary
          path: target/azure/requeue
          if-no-files-found: error

  other-platforms:
    needs: linux-x64
    strategy:
      fail-fast: false
      matrix:
        include:
          - { platform: linux-arm64, runner: ubuntu-24.04-arm }
          - { platform: darwin-x64, runner: macos-15-intel }
          - { platform: darwin-arm64, runner: macos-15 }
          - { platform: win32-x64, runner: windows-2025 }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/download-artifact@v5
        with:
          name: azure-binary
          path: target/azure
      - uses: ./.github/actions/packages
        with:
          platform: ${{ matrix.platform }}
          options: --azure-binary=target/azure/requeue
