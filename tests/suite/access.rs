//! Tokens, the audit log, HTTPS and the defences of the console.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use tempfile::TempDir;

use crate::support::*;

const CHAP: &str = "chap = { user = 'host', secret = 'host-secret-12' }";

/// Each request in the OpenAPI document, such as `DELETE routes/1`.
fn every_request(switch: &Switch) -> Vec<String> {
    let document = switch.get("openapi.json");
    let mut requests = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        let path: Vec<_> = path[1..]
            .split('/')
            .map(|part| if part.starts_with('{') { "1" } else { part })
            .collect();
        requests.extend(
            methods
                .as_object()
                .unwrap()
                .keys()
                .map(|method| format!("{} {}", method.to_uppercase(), path.join("/"))),
        );
    }
    assert!(requests.len() > 30, "{requests:?}");
    requests
}

#[test]
fn a_read_only_token_changes_nothing_and_sees_no_secret() {
    let switch = Switch::with_disk(CHAP, FILE_LUN);
    let (viewer, before) =
        (switch.new_token("viewer", "read-only"), switch.get("table?secrets=true"));
    for request in every_request(&switch).iter().filter(|request| !request.starts_with("GET")) {
        let (status, answer) = switch.ask(&viewer, request, "{}");
        assert!(status == 403 && answer["error"].is_string(), "{request}: {status} {answer}");
    }
    for request in
        ["GET table?secrets=true", "GET tokens", "GET audit", "GET trace?format=pcapng&data=true"]
    {
        assert_eq!(switch.ask(&viewer, request, "").0, 403, "{request}");
    }
    for request in ["GET table", "GET targets", "GET history", "GET findings"] {
        let (status, answer) = switch.ask(&viewer, request, "");
        assert!(
            status == 200 && !answer.to_string().contains("host-secret"),
            "{request}: {answer}"
        );
    }
    assert_eq!(switch.get("table?secrets=true"), before);
}

#[test]
fn tokens_outlast_a_restart_until_they_are_revoked() {
    let switch = Switch::start("");
    let token = switch.new_token("night-shift", "admin");
    let switch = switch.restart("");
    assert_eq!(switch.ask(&token, "POST routes", r#"{"name":"r","via":"127.0.0.1:9"}"#).0, 201);
    assert!(switch.cli("token list").ok().contains("night-shift"));
    let mut stream = TcpStream::connect(&switch.console).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET /api/v1/events HTTP/1.0\r\nAuthorization: Bearer {token}\r\n\r\n").unwrap();
    stream.read_exact(&mut [0; 12]).unwrap();

    switch.cli("token revoke night-shift").ok();
    stream.read_to_end(&mut Vec::new()).unwrap();
    assert_eq!(switch.ask(&token, "GET routes", "").0, 401);
    assert_eq!(switch.restart("").ask(&token, "GET routes", "").0, 401);
}

#[test]
fn every_change_is_audited_without_its_secrets() {
    let switch = Switch::start("");
    let token = switch.new_token("night-shift", "admin");
    switch.apply(&disk_table(CHAP, FILE_LUN)).ok();
    switch.ask(&token, "POST routes?dry_run=true", r#"{"name":"only-tried","via":"127.0.0.1:9"}"#);
    switch.ask(&token, &format!("DELETE targets/{DISK}"), "");
    switch.cli("export --secrets").ok();

    let switch = switch.restart("");
    let log = switch.get("audit");
    let text = |entry: &serde_json::Value, key: &str| entry[key].as_str().unwrap().to_owned();
    let lines: Vec<_> = log
        .as_array()
        .unwrap()
        .iter()
        .rev()
        .map(|entry| text(entry, "who") + " " + text(entry, "what").split('?').next().unwrap())
        .collect();
    let removal = format!("night-shift DELETE /api/v1/targets/{DISK}");
    assert_eq!(
        lines,
        [
            "owner POST /api/v1/tokens",
            "owner PUT /api/v1/table",
            &removal,
            "owner GET /api/v1/table"
        ]
    );
    let printed = switch.cli("audit").ok() + &log.to_string() + &switch.log();
    assert!(
        printed.contains("disk.img")
            && !printed.contains("host-secret")
            && !printed.contains(&token),
        "{printed}"
    );
}

#[test]
fn other_sites_and_other_names_are_refused() {
    let switch = Switch::start("--console-name switch.example.com");
    let authorization = format!("Bearer {}", switch.token());
    let status = |header| {
        switch.http("GET", "/api/v1/status", &[("Authorization", &authorization), header], "").0
    };
    let own_origin = format!("http://{}", switch.console);
    for header in
        [("Host", "localhost:8326"), ("Host", "Switch.example.com"), ("Origin", &own_origin)]
    {
        assert_eq!(status(header), 200, "{header:?}");
    }
    for header in [
        ("Host", "rebound.example.net"),
        ("Origin", "http://example.net"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "cross-site"),
    ] {
        assert_eq!(status(header), 403, "{header:?}");
    }
}

#[test]
fn the_openapi_document_is_whole() {
    let switch = Switch::start("");
    let document = switch.get("openapi.json");
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }
    for request in every_request(&switch) {
        assert_eq!(switch.ask("wrong", &request, "").0, 401, "{request}");
    }
}

#[test]
fn the_console_serves_https() {
    // The second is what `openssl req -x509` makes.
    serves_https(rcgen::IsCa::NoCa);
    serves_https(rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained));
}

fn serves_https(is_ca: rcgen::IsCa) {
    let (dir, key) = (TempDir::new().unwrap(), rcgen::KeyPair::generate().unwrap());
    let mut certificate = rcgen::CertificateParams::new(["localhost".to_owned()]).unwrap();
    certificate.is_ca = is_ca;
    fs::write(dir.path().join("cert.pem"), certificate.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(dir.path().join("key.pem"), key.serialize_pem()).unwrap();
    let command = |line: &str| {
        let mut command = Command::new(binary());
        command.current_dir(&dir).args(["--data-dir", "data"]).args(line.split(' '));
        command
    };
    let mut run = command(
        "run --listen 127.0.0.1:0 --console 127.0.0.1:0 --console-cert cert.pem --console-key key.pem",
    );
    let _daemon = Process::spawn(run.stderr(std::process::Stdio::null()));
    let console =
        wait_for("the console", || fs::read_to_string(dir.path().join("data/console")).ok());
    let port = console.split_whitespace().next().unwrap().rsplit(':').next().unwrap();

    Ran::of(&mut command("sessions")).ok();
    Ran::of(&mut command(&format!(
        "sessions --url https://localhost:{port} --console-ca cert.pem"
    )))
    .ok();
    Ran::of(&mut command(&format!("sessions --url https://localhost:{port}")))
        .fails(1, "certificate");
    Ran::of(&mut command(&format!(
        "sessions --url https://127.0.0.1:{port} --console-ca cert.pem"
    )))
    .fails(1, "not valid for name");
    Ran::of(&mut command(&format!("sessions --url http://localhost:{port}")))
        .fails(1, "cannot reach");
}
