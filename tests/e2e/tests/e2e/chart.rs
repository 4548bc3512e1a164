//! The Helm chart: rendered, validated, and its workloads run as local processes.

use std::collections::HashMap;

use recant_e2e::{OcspOutcome, Site, get};
use recant_testkit::{Postgres, free_port, until};
use serde_json::{Value, json};

fn render(site: &Site, values: &Value) -> Vec<Value> {
    site.write("values.yaml", values.to_string());
    serde_json::from_value(site.json("python $DEPLOY/helm/render.py --json values.yaml")).unwrap()
}

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value
        .as_str()
        .unwrap_or_else(|| panic!("{value} is not text"))
}

/// Each workload's name, and its pod's spec.
fn pods(objects: &[Value]) -> impl Iterator<Item = (&str, &Value)> {
    objects.iter().filter_map(|object| {
        let pod = object
            .pointer("/spec/template/spec")
            .or(object.pointer("/spec/jobTemplate/spec/template/spec"))?;
        Some((text(&object["metadata"]["name"]), pod))
    })
}

#[test]
fn the_plain_manifests_are_the_charts_defaults() {
    let rendered = Site::on_sqlite().ok("python $DEPLOY/helm/render.py").stdout;
    recant_testkit::assert_generated("deploy/kubernetes/recant.yaml", &rendered);
}

#[test]
fn every_variant_is_valid_restricted_and_gives_ca_keys_to_the_refresher_alone() {
    let site = Site::on_sqlite();
    let issuers = json!([
        { "name": "a", "secret": "private-a" },
        {
            "name": "b",
            "secret": "private-b",
            "hasKey": false,
            "delegateSecret": "private-c",
            "ocsp": { "live": true },
        },
    ]);
    let variants = [
        json!({ "issuers": issuers, "signer": { "enabled": true } }),
        json!({
            "issuers": issuers,
            "database": { "mode": "trial", "storageClass": "fast" },
            "ingress": { "host": "status.example" },
            "refresher": {
                "kind": "CronJob",
                "tolerations": [{ "key": "hsm", "operator": "Exists" }],
            },
        }),
        json!({
            "issuers": issuers,
            "database": { "mode": "cloudnativepg" },
            "serviceMonitor": { "enabled": true, "labels": { "release": "p" } },
            "api": { "certManagerIssuer": { "name": "internal" } },
            "refresher": { "verticalAutoscaler": true },
            "networkPolicy": { "enabled": false },
        }),
    ];
    for values in variants {
        let objects = render(&site, &values);
        let custom = [
            "Cluster",
            "Certificate",
            "ServiceMonitor",
            "VerticalPodAutoscaler",
        ];
        let built_in = objects
            .iter()
            .filter(|object| !custom.contains(&text(&object["kind"])));
        site.write(
            "all.yaml",
            built_in
                .map(|object| format!("---\n{object}\n"))
                .collect::<String>(),
        );
        site.ok("kubernetes-validate --strict -k 1.31 all.yaml")
            .says("passed for resource")
            .never_says("WARN");
        assert!(pods(&objects).count() >= 4);
        for (name, pod) in pods(&objects) {
            let secrets =
                each(&pod["volumes"]).flat_map(|volume| each(&volume["projected"]["sources"]));
            let keys: Vec<_> = secrets
                .filter(|one| one.to_string().contains("tls.key"))
                .map(|one| text(&one["secret"]["name"]))
                .collect();
            match name {
                "recant-refresher" => assert_eq!(keys, ["private-a", "private-c"]),
                "recant-signer" => assert_eq!(keys, ["private-c"]),
                _ => assert!(
                    keys.is_empty() && !pod.to_string().contains("private-"),
                    "{name}"
                ),
            }
            assert_eq!(
                pod.to_string().contains("db-owner"),
                name.contains("migrate") || name.contains("postgres"),
                "{name}"
            );
            assert_eq!(
                [
                    &pod["automountServiceAccountToken"],
                    &pod["securityContext"]["runAsNonRoot"]
                ],
                [false, true]
            );
            for container in each(&pod["initContainers"]).chain(each(&pod["containers"])) {
                let restricted = json!({
                    "allowPrivilegeEscalation": false,
                    "readOnlyRootFilesystem": true,
                    "capabilities": { "drop": ["ALL"] },
                });
                assert_eq!(container["securityContext"], restricted);
            }
        }
        assert!(!json!(objects).to_string().contains("helm.sh/hook"));
    }
    site.write("typo.yaml", "responder: { replcas: 3 }");
    site.sh("python $DEPLOY/helm/render.py typo.yaml")
        .exits(1)
        .says("replcas");
}

/// Stands in for the kubelet: it gives a container its environment, its volumes and ports of its
/// own.
struct Node<'a> {
    site: &'a Site,
    /// By kind and name, the data of each Secret and ConfigMap.
    data: HashMap<(String, String), Value>,
    /// What is replaced in commands, values and files.
    local: Vec<(String, String)>,
}

impl Node<'_> {
    fn data(&self, kind: &str, name: &Value) -> &Value {
        &self.data[&(kind.to_owned(), text(name).to_owned())]
    }

    fn address(&self, container: &Value, port: &Value) -> &str {
        let number = &each(&container["ports"])
            .find(|one| one["name"] == *port)
            .unwrap()["containerPort"];
        &self
            .local
            .iter()
            .find(|(from, _)| *from == format!("0.0.0.0:{number}"))
            .unwrap()
            .1
    }

    fn command(&self, pod: &Value, container: &Value) -> String {
        let root = self
            .site
            .path(text(&container["name"]))
            .display()
            .to_string();
        let mut local = self.local.clone();
        for path in each(&container["volumeMounts"]).map(|mount| text(&mount["mountPath"])) {
            local.extend(
                ["\"", "="]
                    .map(|before| (format!("{before}{path}"), format!("{before}{root}{path}"))),
            );
        }
        let localize = |text: &str| {
            local
                .iter()
                .fold(text.to_owned(), |text, (from, to)| text.replace(from, to))
        };
        for mount in each(&container["volumeMounts"]) {
            let volume = each(&pod["volumes"])
                .find(|volume| volume["name"] == mount["name"])
                .unwrap();
            let write = |name: &str, contents: &Value| {
                self.site.write(
                    &format!("{root}{}/{name}", text(&mount["mountPath"])),
                    localize(text(contents)),
                )
            };
            write(".mounted", &json!(""));
            for (kind, name) in [
                ("ConfigMap", &volume["configMap"]["name"]),
                ("Secret", &volume["secret"]["secretName"]),
            ] {
                if name.is_string() {
                    self.data(kind, name)
                        .as_object()
                        .unwrap()
                        .iter()
                        .for_each(|(file, contents)| write(file, contents));
                }
            }
            for secret in each(&volume["projected"]["sources"]).map(|source| &source["secret"]) {
                each(&secret["items"]).for_each(|item| {
                    write(
                        text(&item["path"]),
                        &self.data("Secret", &secret["name"])[text(&item["key"])],
                    )
                });
            }
        }
        let variable = |variable: &Value| {
            let secret = &variable["valueFrom"]["secretKeyRef"];
            let limits = &container["resources"]["limits"];
            let value = match variable["valueFrom"]["resourceFieldRef"]["resource"].as_str() {
                Some("limits.cpu") => text(&limits["cpu"]).to_owned(),
                Some(_) => (text(&limits["memory"])
                    .trim_end_matches("Mi")
                    .parse::<u64>()
                    .unwrap()
                    << 20)
                    .to_string(),
                None if secret.is_object() => {
                    text(&self.data("Secret", &secret["name"])[text(&secret["key"])]).to_owned()
                }
                None => text(&variable["value"]).to_owned(),
            };
            format!("{}={value}", text(&variable["name"]))
        };
        let words = each(&container["env"])
            .map(variable)
            .chain(each(&container["command"]).map(|word| text(word).to_owned()));
        words.fold("env -i PATH=\"$PATH\"".to_owned(), |line, word| {
            format!("{line} '{}'", localize(&word))
        })
    }
}

#[test]
fn the_rendered_workloads_start_before_their_database_and_come_to_serve() {
    let site = Site::on_sqlite();
    let postgres = Postgres::init("fsync = off");
    let ca = site.ca("ca");
    site.write("leaf.pem", ca.issue(7));
    site.ok(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=api \
            -keyout tls.key -out tls.crt \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    );
    let issuer = json!({
        "name": "ca",
        "secret": "ca",
        "settings": { "approval_above": 1_000_000 },
        "delegateSecret": "ocsp",
        "ocsp": { "validity": "2d", "hashes": ["sha1"], "live": true },
    });
    site.ok("recant delegate request --key-out ocsp.key | \
        openssl x509 -req -CA ca.pem -CAkey ca-key.pem -copy_extensions copy -out ocsp.pem");
    let values = json!({
        "issuers": [issuer],
        "signer": { "enabled": true },
        "database": { "mode": "trial" },
        "api": { "settings": { "allowed_networks": ["127.0.0.0/8"] } },
        "responder": { "settings": { "max_age": "5m", "max_connections": 1_000_000 } },
    });
    let objects = render(&site, &values);
    let file = |name| String::from_utf8(site.read(name)).unwrap();
    let data = |object: &Value| {
        object
            .get("stringData")
            .or(object.get("data"))
            .cloned()
            .unwrap_or_default()
    };
    let mut node = Node {
        site: &site,
        data: objects
            .iter()
            .map(|object| {
                (
                    (
                        text(&object["kind"]).into(),
                        text(&object["metadata"]["name"]).into(),
                    ),
                    data(object),
                )
            })
            .collect(),
        local: vec![(
            "recant-postgres:5432".into(),
            format!("127.0.0.1:{}", postgres.port),
        )],
    };
    node.data.insert(
        ("Secret".into(), "ca".into()),
        json!({ "tls.crt": ca.pem, "tls.key": ca.key_pem }),
    );
    node.data.insert(
        ("Secret".into(), "recant-api-tls".into()),
        json!({ "tls.crt": file("tls.crt"), "tls.key": file("tls.key") }),
    );
    node.data.insert(
        ("Secret".into(), "ocsp".into()),
        json!({ "tls.crt": file("ocsp.pem"), "tls.key": file("ocsp.key") }),
    );
    node.data.insert(
        ("Secret".into(), "recant-signer".into()),
        json!({
            "tls.crt": file("tls.crt"),
            "tls.key": file("tls.key"),
            "ca.crt": file("tls.crt"),
            "token": "sixteen-characters",
        }),
    );
    let ports = pods(&objects).flat_map(|(_, pod)| each(&pod["containers"][0]["ports"]));
    node.local.extend(ports.map(|port| {
        (
            format!("0.0.0.0:{}", port["containerPort"]),
            format!("127.0.0.1:{}", free_port()),
        )
    }));

    let pods: HashMap<_, _> = pods(&objects).collect();
    let first = |name: &str| &pods[name]["containers"][0];
    node.local.push((
        "recant-signer:8890".into(),
        node.address(first("recant-signer"), &json!("https")).into(),
    ));
    let names = [
        "recant-responder",
        "recant-refresher",
        "recant-api",
        "recant-signer",
    ];
    let servers = names.map(|name| site.start(&node.command(pods[name], first(name))));
    let job = pods["recant-migrate-1"];
    let mut migrating = site.start(&node.command(job, &job["initContainers"][0]));
    migrating.until_logged("waiting for the database");

    // What the Postgres image does at its first start.
    postgres.put_file(
        "pg_hba.conf",
        "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256",
    );
    postgres.resume();
    let password = text(&node.data("Secret", &json!("recant-db-owner"))["password"]);
    for sql in [
        &format!("CREATE ROLE recant_owner SUPERUSER LOGIN PASSWORD '{password}'"),
        "CREATE DATABASE recant",
    ] {
        Postgres::sql(&postgres.url("postgres"), sql).exits(0);
    }
    assert_eq!(migrating.exit_code(), Some(0));
    site.ok(&node.command(job, &job["containers"][0]));
    for (name, probe) in names.iter().flat_map(|name| {
        ["startupProbe", "readinessProbe", "livenessProbe"].map(|probe| (name, probe))
    }) {
        let check = &first(name)[probe]["httpGet"];
        until(&format!("{name} passes its {probe}"), || {
            get(
                node.address(first(name), &check["port"]),
                text(&check["path"]),
            )
            .is_ok_and(|reply| reply.status == 200)
        });
    }
    servers[0].until_logged(r#""cache_size":"256MiB","threads":2"#);

    let token = site.token(
        "t",
        &format!("--role registrar --database {}", postgres.url("recant")),
    );
    let api = node.address(first("recant-api"), &json!("https"));
    site.ok(&format!(
        "recant import leaf.pem --server https://{api} --server-ca tls.crt --token {token}"
    ));
    let ocsp_client = site.ocsp_client("ca.pem");
    let responder = node.address(first("recant-responder"), &json!("http"));
    until("the certificate is good", || {
        ocsp_client.ask_at(responder, 7).unwrap().outcome == OcspOutcome::Good
    });

    site.until_says(
        &format!("openssl ocsp -CAfile ca.pem -issuer ca.pem -serial 8 -url http://{responder}"),
        "8: unknown",
    );

    let cron = render(
        &site,
        &json!({
            "issuers": [issuer],
            "database": { "mode": "trial" },
            "refresher": { "kind": "CronJob" },
        }),
    );
    let (_, pod) = self::pods(&cron)
        .find(|(name, _)| *name == "recant-refresher")
        .unwrap();
    site.ok(&node.command(pod, &pod["containers"][0]))
        .says("ca: signed");
}
