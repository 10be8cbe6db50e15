# The build image brings the C compiler that the crypto library and the allocator need.
# Both stages are Debian 13, so the binary meets the glibc it was linked against.
FROM rust:1.95-slim-trixie AS build
ARG TARGETARCH
# `--build-arg PROFILED=true` adds the training run and a second build.
ARG PROFILED=false
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,target=/src/target,sharing=locked \
    case "$PROFILED" in \
      true) scripts/build-profiled ;; \
      false) cargo build --release --features traces --locked ;; \
      *) echo "PROFILED must be true or false" >&2; exit 2 ;; \
    esac \
    && mkdir -p "/binaries/$TARGETARCH" \
    && cp target/release/doorward LICENSE "/binaries/$TARGETARCH"

# `--build-context binaries=FOLDER` takes the place of this stage, and then nothing is compiled.
# FOLDER holds the unpacked archives of scripts/package, as amd64/ and arm64/.
FROM scratch AS binaries
COPY --from=build /binaries /

# glibc, libgcc and the system's CA roots; no shell.
FROM gcr.io/distroless/cc-debian13:nonroot
ARG TARGETARCH
LABEL org.opencontainers.image.title="Doorward" \
      org.opencontainers.image.description="A lean gateway that puts OAuth in front of any MCP server" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=binaries /${TARGETARCH}/doorward /usr/local/bin/doorward
COPY --from=binaries /${TARGETARCH}/*LICENSE* /usr/share/doc/doorward/
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
WORKDIR /etc/doorward
EXPOSE 8080
ENTRYPOINT ["/usr/local/bin/doorward"]
CMD ["serve"]
