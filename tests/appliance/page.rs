//! The status page, laid out by a real browser.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Rig, drives, outcome, wait_for};
use crate::host::{Host, MIB};

const KEY: &str = "DHHC-1:00:nD3kjYnctChXjioQIpI2RNwiTKTDHNXmyZhsORsAvpAmQBRU:";
const ODD: &str = "<img/src=x>&amp;\"<script>";

/// The page has no script, so this one looks at it from outside.
const INSPECTOR: &str = r#"<iframe src="status.html" width="1200" height="900" onload="
    const page = this.contentDocument, all = query => [...page.querySelectorAll(query)];
    const drawn = query => all(query).filter(it => it.getBoundingClientRect().width > 0).length;
    const column = (id, n) => all(`#${id} td:nth-child(${n})`).map(cell => cell.textContent);
    const codes = text => [...text].map(c => c.codePointAt(0));
    document.body.textContent = 'RESULT' + JSON.stringify({
        volumes: column('volumes', 1).map(codes),
        drives: column('drives', 1),
        work: column('work', 2),
        allowed: column('events', 3).includes('host-allowed'),
        foreign: all('script, img, link, iframe, form, [src]').length,
        bars: drawn('#work progress'),
        meters: drawn('#drives meter'),
        coloured: getComputedStyle(all('.poor')[0]).color != getComputedStyle(page.body).color,
        fits: page.documentElement.scrollWidth <= 1200,
    }) + 'RESULT'"></iframe>"#;

fn get(rig: &Rig, request: &str) -> String {
    let mut stream = TcpStream::connect(rig.status().metrics.unwrap()).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn the_page_is_drawn_with_names_as_text_and_nothing_that_would_let_a_host_in() {
    let rig = Rig::started(&format!("metrics = '127.0.0.1:0'\n{}", drives(3)));
    rig.ok(&format!("volume create {ODD} --size 8MiB --layout mirror --drives d1,d2"));
    let mut host = Host::of(&rig, ODD);
    fs::write(rig.path("key"), KEY).unwrap();
    rig.ok(&format!("volume allow {ODD} --any"));
    rig.ok(&format!("volume allow {ODD} nqn.insider --secret-file key"));
    rig.ok("drive stall d1");
    host.fill(0..MIB, 1);
    rig.ok(&format!("scrub {ODD}"));
    let response = wait_for("the drives' latencies", || {
        host.fill(0..1, 1);
        let response = get(&rig, "GET /status HTTP/1.1\r\n\r\n");
        (response.matches("<meter").count() == 2).then_some(response)
    });
    let (head, page) = response.split_once("\r\n\r\n").unwrap();
    assert!(head.contains("text/html") && head.contains("default-src 'none'"), "{head}");
    assert!(!page.contains("insider") && !page.contains(&KEY[10..30]), "{page}");
    assert!(get(&rig, "GET / HTTP/1.1\r\nAccept: text/html\r\n\r\n").contains("<h1>"));
    assert!(get(&rig, "POST /status HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));

    // As a file it has no Content-Security-Policy, so only the escaping keeps a name as text.
    fs::write(rig.path("status.html"), page).unwrap();
    fs::write(rig.path("inspector.html"), INSPECTOR).unwrap();
    let flags = "--headless --no-sandbox --disable-gpu --allow-file-access-from-files \
                 --disable-background-networking --disable-component-update --no-first-run \
                 --no-proxy-server --user-data-dir=profile --dump-dom inspector.html";
    let mut browser = Command::new("chromium");
    browser.args(flags.split_whitespace()).arg("--host-resolver-rules=MAP * ~NOTFOUND");
    let shown = outcome(browser.current_dir(&rig.folder));
    let seen: Value = shown.out.split("RESULT").nth(1).expect(&shown.err).parse().unwrap();
    let expected = json!({
        "volumes": [ODD.as_bytes()], "drives": ["d1", "d2", "d3"], "work": ["scrub"],
        "allowed": true, "foreign": 0, "bars": 1, "meters": 2, "coloured": true, "fits": true,
    });
    assert_eq!(seen, expected);
}
