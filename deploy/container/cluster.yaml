# A CloudNativePG cluster with aset_alt.  It needs the operator's catalog of
# images, and ../monitoring/cloudnative-pg.yaml.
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
      - name: aset_alt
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
