# Stand-ins for the two kinds of base image, for a machine that reaches no registry.
# .ci/container makes the image "debian", and builds each target under its own name.

ARG PG_MAJOR

FROM localhost/debian AS packages
ARG PG_MAJOR
RUN mkdir -p /etc/postgresql-common/createcluster.d && \
    echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/none.conf && \
    apt-get update && \
    apt-get install -y --no-install-recommends "postgresql-$PG_MAJOR" && \
    apt-get clean && rm -r /var/lib/apt/lists/*
ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/usr/lib/postgresql/$PG_MAJOR/bin LANG=C.UTF-8

# Like CloudNativePG's operand images, this has no entrypoint and does not run as root.
FROM localhost/packages AS operand
RUN usermod -u 26 postgres
USER 26

FROM localhost/packages AS official
ARG PG_MAJOR
RUN mkdir /docker-entrypoint-initdb.d && \
    mv "/usr/share/postgresql/$PG_MAJOR/postgresql.conf.sample" /usr/share/postgresql/ && \
    ln -s ../postgresql.conf.sample "/usr/share/postgresql/$PG_MAJOR/"
COPY stand-in-entrypoint /usr/local/bin/docker-entrypoint.sh
ENV PGDATA=/var/lib/postgresql/data
STOPSIGNAL SIGINT
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["postgres"]
