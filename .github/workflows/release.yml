name: Release

# A tag publishes. A run started by hand builds and tries the same files, and publishes nothing.
on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  version:
    runs-on: ubuntu-24.04
    timeout-minutes: 5
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - name: Check that Cargo.toml names this tag and this repository
        if: github.event_name == 'push'
        run: |
          for line in "version = \"${GITHUB_REF_NAME#v}\"" "repository = \"$GITHUB_SERVER_URL/$GITHUB_REPOSITORY\""; do
            grep -Fx "$line" Cargo.toml || { echo "::error::Cargo.toml lacks the line: $line"; exit 1; }
          done

  ci:
    uses: ./.github/workflows/ci.yml # zizmor: ignore[self-repository] both forms run this commit's file

  advisories:
    uses: ./.github/workflows/advisories.yml # zizmor: ignore[self-repository] both forms run this commit's file

  # Each on its own processor, since the training run and the trial both execute the binary.
  packages:
    needs: version
    strategy:
      fail-fast: false
      matrix:
        include:
          - {target: x86_64-unknown-linux-gnu, runner: ubuntu-24.04}
          - {target: aarch64-unknown-linux-gnu, runner: ubuntu-24.04-arm}
          - {target: x86_64-apple-darwin, runner: macos-15-intel}
          - {target: aarch64-apple-darwin, runner: macos-15}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    env:
      RUSTUP_TOOLCHAIN: "1.95"
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: scripts/package
      - name: Install each package, and run the demo
        run: |
          python3 -m venv "$RUNNER_TEMP/uv"
          "$RUNNER_TEMP/uv/bin/pip" install "$(grep '^uv==' tests/deploy/requirements.txt)"
          PATH="$PATH:$RUNNER_TEMP/uv/bin" python3 packaging/smoke.py dist
      - uses: actions/upload-artifact@043fb46d1a93c77aae656e7c1c64a875d1fc6a0a # v7.0.1
        with:
          name: ${{ matrix.target }}
          path: dist/doorward-*
          if-no-files-found: error

  attest:
    if: github.event_name == 'push'
    needs: [ci, advisories, packages]
    strategy:
      matrix:
        target: [x86_64-unknown-linux-gnu, aarch64-unknown-linux-gnu, x86_64-apple-darwin, aarch64-apple-darwin]
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    permissions:
      id-token: write # to sign
      attestations: write # to store what is signed
    steps:
      - uses: actions/download-artifact@3e5f45b2cfb9172054b4087a40e8e0b5a5461e7c # v8.0.1
        with:
          name: ${{ matrix.target }}
          path: dist
      - run: mv dist/*.cdx.json sbom.json
      - name: Attest the provenance
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-path: dist/*
      - name: Attest the SBOM
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-path: |
            dist/*.tar.gz
            dist/*.whl
            dist/doorward-*-*-*.tgz
          sbom-path: sbom.json

  image:
    needs: [ci, advisories, packages]
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    permissions:
      contents: read
      packages: write # to push the image and the chart
      id-token: write # to sign
      attestations: write # to store what is signed
    steps:
      - uses: actions/checkout@3d3c42e5aac5ba805825da76410c181273ba90b1 # v7.0.1
        with:
          persist-credentials: false
      - uses: actions/download-artifact@3e5f45b2cfb9172054b4087a40e8e0b5a5461e7c # v8.0.1
        with:
          pattern: "*-linux-gnu"
          path: packages

      - name: Build the image from the archives' binaries, and run it as the chart does
        run: |
          for pair in amd64:x86_64 arm64:aarch64; do
            mkdir -p "binaries/${pair%:*}"
            tar -xzf packages/"${pair#*:}"-*/*.tar.gz --strip-components 1 -C "binaries/${pair%:*}"
          done
          # The default builder can neither make two architectures nor attach an SBOM.
          docker buildx create --use
          docker buildx build --build-context binaries=binaries --platform linux/amd64,linux/arm64 --output type=cacheonly .
          docker buildx build --build-context binaries=binaries --load --tag doorward .
          docker run --rm --read-only --cap-drop ALL --network none doorward api-key

      - name: Publish the image
        if: github.event_name == 'push'
        id: image
        env:
          TOKEN: ${{ github.token }}
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          name="ghcr.io/${GITHUB_REPOSITORY,,}"
          docker buildx build --build-context binaries=binaries --platform linux/amd64,linux/arm64 \
            --provenance mode=max --sbom true --push --tag "$name:${GITHUB_REF_NAME#v}" --metadata-file image.json \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" \
            --label "org.opencontainers.image.revision=$GITHUB_SHA" .
          echo "name=$name" >>"$GITHUB_OUTPUT"
          echo "digest=$(jq -r '."containerimage.digest"' image.json)" >>"$GITHUB_OUTPUT"

      - name: Attest the provenance
        if: github.event_name == 'push'
        uses: actions/attest@1e69f48acb82d1966a394da916b4c1698aa569d6 # v4.2.2
        with:
          subject-name: ${{ steps.image.outputs.name }}
          subject-digest: ${{ steps.image.outputs.digest }}
          push-to-registry: true
          create-storage-record: false

      - name: Publish the chart, with that image as its default
        if: github.event_name == 'push'
        env:
          TOKEN: ${{ github.token }}
        run: |
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          sed -i "s|^  repository: \"\"|  repository: ghcr.io/${GITHUB_REPOSITORY,,}|" helm/doorward/values.yaml
          helm package helm/doorward
          helm push "doorward-${GITHUB_REF_NAME#v}.tgz" "oci://ghcr.io/${GITHUB_REPOSITORY_OWNER,,}/charts"

  github:
    needs: [attest, image]
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    permissions:
      contents: write # to make the release
    steps:
      - uses: actions/download-artifact@3e5f45b2cfb9172054b4087a40e8e0b5a5461e7c # v8.0.1
        with:
          pattern: "{x86_64,aarch64}-*"
          path: packages
      - name: Publish the packages as a release
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          mkdir dist
          # One at a time, since each holds a copy of the npm launcher.
          for target in packages/*; do cp "$target"/* dist; done
          (cd dist && sha256sum doorward-* >SHA256SUMS)
          gh release create "$GITHUB_REF_NAME" dist/* --repo "$GITHUB_REPOSITORY" --verify-tag --generate-notes

  # These two wait for a repository variable, which the maintainer sets once the name is the project's.
  pypi:
    if: vars.PUBLISH_PYPI == 'true'
    needs: github
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    environment: release
    permissions:
      contents: read
      id-token: write # for trusted publishing
    steps:
      - run: gh release download "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --pattern '*.whl' --dir dist
        env:
          GH_TOKEN: ${{ github.token }}
      - uses: pypa/gh-action-pypi-publish@dc37677b2e1c63e2034f94d8a5b11f265b73ba33 # v1.14.2

  npm:
    if: vars.PUBLISH_NPM == 'true'
    needs: github
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    environment: release
    permissions:
      contents: read
      id-token: write # for trusted publishing
    steps:
      - run: gh release download "$GITHUB_REF_NAME" --repo "$GITHUB_REPOSITORY" --pattern '*.tgz'
        env:
          GH_TOKEN: ${{ github.token }}
      - name: Publish the binaries, then the launcher that needs them
        run: |
          # Trusted publishing needs a newer npm than the runner's.
          for package in ./doorward-*-*-*.tgz "./doorward-${GITHUB_REF_NAME#v}.tgz"; do
            npx --yes npm@11.19.1 publish "$package" --access public --provenance
          done
