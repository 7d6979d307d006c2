FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/root/.cache/tierkv make build

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates liburing2 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 7420 --no-create-home tierkv \
    && install -d -o tierkv -m 700 /var/lib/tierkv
COPY --from=build /src/target/release/tierkv /usr/local/bin/

USER 7420
WORKDIR /var/lib/tierkv
VOLUME /var/lib/tierkv
# This address needs TLS and tokens, or else TIERKV_INSECURE=true.
ENV TIERKV_DIR=/var/lib/tierkv/data TIERKV_LISTEN=0.0.0.0:7420
EXPOSE 7420
HEALTHCHECK --start-period=1m CMD ["tierkv", "health", "--timeout", "10s"]
ENTRYPOINT ["tierkv"]
CMD ["serve"]
