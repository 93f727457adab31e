# From the project's root: docker build -f deploy/Dockerfile -t iscsi-switch .
FROM rust:1.95-bookworm AS build
COPY . /source
RUN cargo install --locked --path /source --root /built

FROM debian:bookworm-slim
COPY --from=build /built/bin/iscsi-switch /usr/bin/
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
RUN install -d -m 700 -o 3260 -g 3260 /data
USER 3260:3260
ENV ISCSI_SWITCH_DATA_DIR=/data ISCSI_SWITCH_LISTEN=0.0.0.0 ISCSI_SWITCH_CONSOLE=0.0.0.0
VOLUME /data
EXPOSE 3260 8326
HEALTHCHECK CMD ["iscsi-switch", "sessions"]
ENTRYPOINT ["iscsi-switch"]
CMD ["run"]
