name: Packages
description: Builds the packages for the runner's platform, tries the wheel, and uploads them.

inputs:
  platform:
    description: The name of the platform, for the artifact.
    required: true
  options:
    description: Options for packaging/build.py.
    default: ""

runs:
  using: composite
  steps:
    - uses: actions/setup-python@v6
      with:
        python-version: "3.13"
    - uses: actions/setup-node@v5
      with:
        node-version: 24
    - name: Build
      shell: bash
      env:
        OPTIONS: ${{ inputs.options }}
      run: |
        rustup update stable --no-self-update
        python packaging/build.py $OPTIONS
    - name: Package a new app with the wheel
      shell: bash
      run: |
        python -m pip install uv
        export UV_TOOL_BIN_DIR="$PWD/target/bin" PATH="$PWD/target/bin:$PATH"
        uv tool install target/packages/*.whl
        requeue-functions init "$RUNNER_TEMP/orders" --step python
        requeue package --app "$RUNNER_TEMP/orders"
    - uses: actions/upload-artifact@v4
      with:
        name: packages-${{ inputs.platform }}
        path: target/packages
        if-no-files-found: error
