# Copy this file to .github/workflows/, and set the two paths below.
name: stormkeel

on:
  push:
  pull_request:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

env:
  # Where stormkeel's source is in your repository, such as a submodule.
  SOURCE: .
  # The traces that must pass.
  TRACES: corpus/traces

jobs:
  replay:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v5
        with:
          submodules: true
      - name: Build the command
        run: cargo install --locked --path "$SOURCE/harness" --root tool
      - uses: actions/upload-artifact@v4
        with:
          name: command
          path: tool/bin/stormkeel
          retention-days: 1
      - name: Replay the saved traces
        run: tool/bin/stormkeel replay "$TRACES"

  campaign:
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    needs: replay
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        workload: [kv, memory, events, ledger]
        shard: [0/2, 1/2]
    steps:
      - uses: actions/download-artifact@v5
        with:
          name: command
      - name: Crash it, on seeds that no earlier night has had
        env:
          WORKLOAD: ${{ matrix.workload }}
          SHARD: ${{ matrix.shard }}
          PART: ${{ strategy.job-index }}
        run: |
          chmod +x stormkeel
          ./stormkeel run --workload "$WORKLOAD" --shard "$SHARD" --for 30m \
            --seeds "$((GITHUB_RUN_NUMBER * 1000000000)).." --out "out/$PART"
      - if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v4
        with:
          name: part-${{ strategy.job-index }}
          path: out
          retention-days: 1

  report:
    if: ${{ !cancelled() && needs.campaign.result != 'skipped' }}
    needs: campaign
    runs-on: ubuntu-latest
    steps:
      - uses: actions/download-artifact@v5
        with:
          name: command
      - uses: actions/download-artifact@v5
        with:
          pattern: part-*
          merge-multiple: true
          path: out
      # The matrix above has 8 jobs. One that leaves no summary must not go unnoticed.
      - name: Merge the shards into out/report.html
        run: |
          chmod +x stormkeel
          ./stormkeel report out --expect-shards 8
      - name: Keep the page, and the trace of each failure
        if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v4
        with:
          name: report
          path: out
