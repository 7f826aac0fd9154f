//! The HTML report, laid out by a real browser.

use serde_json::{Value, json};

use crate::rig::Rig;

/// The page itself forbids scripts, so this one looks at it from outside.
const INSPECTOR: &str = r#"<iframe src="report.html" width="1100" height="900" onload="
    const page = this.contentDocument, all = query => [...page.querySelectorAll(query)];
    const inside = (a, b) => a.left >= b.left && a.right <= b.right
        && a.top >= b.top && a.bottom <= b.bottom;
    const box = node => node.getBoundingClientRect();
    document.body.textContent = 'RESULT' + JSON.stringify({
        name: [...page.querySelector('h2').textContent].map(c => c.codePointAt(0)),
        injected: all('script, img').length,
        rows: all('tr th:first-child').map(cell => cell.textContent),
        plots: all('svg').length,
        drawn: all('polyline').filter(line => line.getBBox().width > 0
            && getComputedStyle(line).stroke != 'none').length,
        clipped: all('svg *').filter(mark => !inside(box(mark), box(mark.ownerSVGElement))).length,
    }) + 'RESULT'"></iframe>"#;

#[test]
fn the_plots_are_drawn_and_a_name_stays_text() {
    let (rig, name) = (Rig::new(), "<img/src=x>&\"<script>");
    let job = "--rw=randrw --rate_iops=2000 --size=8m --log_avg_msec=20 --html=@report.html";
    rig.run(&format!("--name={name} {job}")).unwrap();
    rig.save("inspector.html", INSPECTOR);
    let flags = "--headless --no-sandbox --disable-gpu --allow-file-access-from-files \
                 --disable-background-networking --disable-component-update --no-first-run \
                 --no-proxy-server --user-data-dir=profile --dump-dom inspector.html";
    let mut flags: Vec<&str> = flags.split_whitespace().collect();
    flags.push("--host-resolver-rules=MAP * ~NOTFOUND");
    let output = rig.tool("chromium", &flags);
    let seen: Value = output.split("RESULT").nth(1).unwrap().parse().unwrap();
    let (name, rows) = (name.as_bytes(), ["", "read", "write"]);
    let expected =
        json!({"name": name, "injected": 0, "rows": rows, "plots": 4, "drawn": 10, "clipped": 0});
    assert_eq!(seen, expected);
}
