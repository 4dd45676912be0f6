# From the repository's root: docker build -f docker/Dockerfile -t cottle .
# With --build-arg SOURCE=prebuilt, the image takes the binary that `make static` left in dist/.
ARG SOURCE=built

FROM rust:1.95 AS built
WORKDIR /source
COPY . .
RUN make static && cp -a dist/root /root-files

FROM scratch AS prebuilt
COPY dist/root /root-files

FROM ${SOURCE} AS chosen

FROM scratch
COPY --from=chosen /root-files/bin /bin
COPY --from=chosen --chown=999:999 /root-files/var /var
COPY --from=chosen --chown=999:999 /root-files/tmp /tmp
USER 999:999
ENV PATH=/bin PGDATA=/var/lib/postgresql/data
VOLUME /var/lib/postgresql
EXPOSE 5432
HEALTHCHECK --interval=5s --start-period=1m CMD ["/bin/cottle", "ready"]
ENTRYPOINT ["/bin/cottle", "container"]
