# Runs .ci/run, which has the list of steps and installs what they need.
name: CI

on:
  push:
    branches: [main]
    tags: ['*']
  pull_request:
  workflow_dispatch:
    inputs:
      steps:
        description: Arguments of .ci/run
        default: all

permissions:
  contents: read

concurrency:
  group: ${{ github.event_name }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  run:
    name: ${{ matrix.name }}
    strategy:
      fail-fast: false
      matrix:
        include:
          # A commit gets the usual steps, and a tag gets all of them.
          - name: tests
            steps: ${{ inputs.steps || (github.ref_type == 'tag' && 'all') || '' }}
          - name: packages
            steps: packages rpm
    runs-on: ubuntu-24.04
    container:
      # .ci/run expects root on Debian 12.  This image of it has git, without
      # which the checkout would have no history.
      image: buildpack-deps:bookworm
      # The chroots need mount namespaces, stopped servers need a process that
      # reaps them, and the tests need more than the default 64 MB of /dev/shm.
      options: --privileged --init --shm-size=4g
    env:
      STEPS: ${{ matrix.steps }}
      # The chroots see /var/tmp under its own name.
      PACKAGES_OUT: /var/tmp/packages
    steps:
      - uses: actions/checkout@v5
        with:
          # The step "packages" builds the earlier releases, to update from them.
          fetch-depth: 0
          persist-credentials: false

      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
          generate-run-shell: false
          post-cleanup: none

      - name: Run the steps
        shell: bash
        run: |
          # The checkout belongs to the runner's user, and not to root.
          git config --system --add safe.directory "$GITHUB_WORKSPACE"
          read -ra steps <<<"$STEPS"
          .ci/run "${steps[@]}"

      # The .deb is for Debian 13.  The RPM is built against a stand-in for
      # PGDG's server, so build your own on the system that is to run it.
      - name: Keep the packages
        if: matrix.name == 'packages'
        uses: actions/upload-artifact@v5
        with:
          name: packages
          path: ${{ env.PACKAGES_OUT }}
          if-no-files-found: error

      - name: Keep the logs of a failure
        if: failure()
        uses: actions/upload-artifact@v5
        with:
          name: logs-${{ matrix.name }}
          path: |
            /var/tmp/aset_alt-0/*/run/*.log
            /var/tmp/aset_alt-0/*/run/*.out/regression.diffs
            /var/tmp/aset_alt-0/*/run/*/tmp_check/log
