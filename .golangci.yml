version: "2"

run:
  tests: true

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable:
    - gofumpt

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
  exclusions:
    presets:
      - std-error-handling # Close, Flush, Remove and printing
  settings:
    misspell:
      ignore-rules: [ect] # ECN-Capable Transport
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: exported
        - name: package-comments
    depguard:
      rules:
        core:
          files:
            - "**/internal/udt/**"
            - "**/internal/lab/{sim,netpath}/*.go"
            - "**/cc/*.go"
            - "**/pacing/*.go"
            - "**/capacity/*.go"
            - "!$test"
          deny:
            - { pkg: net$, desc: &pure "the protocol core touches no socket, file or clock" }
            - { pkg: os, desc: *pure }
            - { pkg: syscall, desc: *pure }
            - { pkg: golang.org/x/sys, desc: *pure }
            - { pkg: github.com/xdpudt/xdpudt/internal/datapath, desc: *pure }
        library:
          files:
            - "${base-path}/*.go"
            - "**/afxdp/*.go"
            - "**/bpf/*.go"
            - "**/capacity/*.go"
            - "**/cc/*.go"
            - "**/pacing/*.go"
            - "**/internal/{udt,datapath}/**"
            - "!$test"
          deny:
            - { pkg: github.com/spf13, desc: &lean "every user of the library would have to build it" }
            - { pkg: gonum.org, desc: *lean }
            - { pkg: github.com/prometheus, desc: *lean }
            - { pkg: github.com/gopacket, desc: *lean }
            - { pkg: github.com/xdpudt/xdpudt/internal/lab, desc: &order "imports point one way: tool, lab, the root, datapath, udt" }
            - { pkg: github.com/xdpudt/xdpudt/internal/tool, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/bench, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/metrics, desc: *order }
        addons:
          files: ["${base-path}/{metrics,pcap}/*.go", "!$test"]
          deny:
            - { pkg: github.com/xdpudt/xdpudt/bench, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/internal/lab, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/internal/tool, desc: *order }
        udt:
          files: ["**/internal/udt/**", "**/cc/*.go", "**/pacing/*.go", "**/capacity/*.go", "!$test"]
          deny:
            - { pkg: github.com/xdpudt/xdpudt$, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/afxdp, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/bpf, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/pcap, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/internal/datapath, desc: *order }
        datapath:
          files: ["**/internal/datapath/**", "**/afxdp/*.go", "**/bpf/*.go", "!$test"]
          deny:
            - { pkg: github.com/xdpudt/xdpudt$, desc: *order }
        lab:
          files: ["**/internal/lab/**", "!$test"]
          deny:
            - { pkg: github.com/xdpudt/xdpudt/bench, desc: *order }
            - { pkg: github.com/xdpudt/xdpudt/internal/tool, desc: *order }
