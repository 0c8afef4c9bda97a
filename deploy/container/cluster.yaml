# A CloudNativePG cluster with aset_alt.  It needs the operator's catalog of
# images, and ../monitoring/cloudnative-pg.yaml.
#
# The extension is mounted as an image volume, which needs at least:
#
#   CloudNativePG 1.27
#   PostgreSQL 18
#   Kubernetes 1.35, or 1.33 with the feature gate ImageVolume switched on
#   containerd 2.1 or CRI-O 1.31
apiVersion: postgresql.cnpg.io/v1
kind: Cluster
metadata:
  name: example
spec:
  instances: 2
  imageCatalogRef:
    apiGroup: postgresql.cnpg.io
    kind: ClusterImageCatalog
    name: postgresql-minimal-trixie
    major: 18
  storage:
    size: 10Gi
  resources:
    requests:
      memory: 2Gi
    limits:
      memory: 2Gi
  postgresql:
    extensions:
      # This names only the volume and its mount point.  CloudNativePG 1.27.0 to
      # 1.27.2 and 1.28.0 reject an underscore here.
      - name: aset-alt
        image:
          # Where you have pushed the Containerfile's target "extension".
          reference: registry.example.com/aset_alt:1.2-18-trixie
    shared_preload_libraries:
      - aset_alt
    parameters:
      shared_buffers: 512MB
      aset_alt.cluster_limit: "-1"
      aset_alt.spill: "on"
      aset_alt.count_all: "on"
  monitoring:
    customQueriesConfigMap:
      - name: aset-alt-monitoring
        key: queries
---
apiVersion: postgresql.cnpg.io/v1
kind: Database
metadata:
  name: example-app
spec:
  cluster:
    name: example
  name: app
  owner: app
  extensions:
    - name: aset_alt
