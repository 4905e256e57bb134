# `azd up` packages the app, creates what infra/main.bicep describes, and deploys the zip.
name: requeue
requiredVersions:
  azd: ">= 1.20.0"
services:
  app:
    project: .
    host: function
    language: custom
    dist: dist.zip
    hooks:
      prepackage:
        posix:
          shell: sh
          run: cargo run -- package
        windows:
          shell: pwsh
          run: cargo run -- package
