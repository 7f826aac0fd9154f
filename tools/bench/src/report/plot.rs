//! Line plots as inline SVG, so that the page needs no script and no network.

const WIDTH: f64 = 480.0;
const HEIGHT: f64 = 250.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 32.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = HEIGHT - 24.0;

pub(super) struct Line {
    pub(super) label: String,
    /// Picks its colour and weight in the style sheet.
    pub(super) class: String,
    pub(super) points: Vec<(f64, f64)>,
}

pub(super) struct Axis {
    /// The first and last are the axis's ends.
    ticks: Vec<f64>,
    scale: fn(f64) -> f64,
    label: fn(f64) -> String,
}

impl Axis {
    /// From zero, in round steps.
    pub(super) fn linear(values: impl Iterator<Item = f64>, label: fn(f64) -> String) -> Self {
        let max = values.fold(1e-3, f64::max);
        let magnitude = 10f64.powf((max / 6.0).log10().floor());
        let step =
            [1.0, 2.0, 5.0].into_iter().map(|n| n * magnitude).find(|step| step * 6.0 >= max);
        let step = step.unwrap_or(10.0 * magnitude);
        let ticks = (0..=(max / step).ceil() as u32).map(|n| f64::from(n) * step).collect();
        Self { ticks, scale: |value| value, label }
    }

    /// In powers of ten, for values from 1 up.
    pub(super) fn logarithmic(values: impl Iterator<Item = f64>, label: fn(f64) -> String) -> Self {
        let (min, max) = values.fold((1e18, 1.0), |(min, max), v| (v.min(min), v.max(max)));
        let (low, high) = (min.clamp(1.0, max).log10().floor() as i32, max.log10().ceil() as i32);
        let ticks = (low..=high.max(low + 1)).map(|power| 10f64.powi(power)).collect();
        Self { ticks, scale: |value| value.max(1.0).log10(), label }
    }

    fn place(&self, value: f64, from: f64, to: f64) -> f64 {
        let [first, last, value] =
            [self.ticks[0], self.ticks[self.ticks.len() - 1], value].map(self.scale);
        from + (to - from) * (value - first) / (last - first)
    }
}

/// The title and labels are the program's own words, so they need no escaping.
pub(super) fn figure(title: &str, x: &Axis, y: &Axis, lines: &[Line]) -> String {
    let mut marks = String::new();
    for &tick in &y.ticks {
        let (at, label, end) = (y.place(tick, BOTTOM, TOP), (y.label)(tick), LEFT - 8.0);
        marks += &format!(r#"<path class="grid" d="M{LEFT} {at:.1}H{RIGHT}"/>"#);
        marks += &format!(r#"<text x="{end}" y="{at:.1}" dy="4" text-anchor="end">{label}</text>"#);
    }
    for &tick in &x.ticks {
        let (at, label) = (x.place(tick, LEFT, RIGHT), (x.label)(tick));
        marks += &format!(
            r#"<text x="{at:.1}" y="{BOTTOM}" dy="18" text-anchor="middle">{label}</text>"#
        );
    }
    let mut legend = String::new();
    for Line { label, class, points } in lines {
        let point = |&(across, up): &(f64, f64)| {
            format!("{:.1},{:.1} ", x.place(across, LEFT, RIGHT), y.place(up, BOTTOM, TOP))
        };
        // The first point is doubled, so that a lone one shows as a dot.
        let points: String = points.first().into_iter().chain(points).map(point).collect();
        marks += &format!(r#"<polyline class="{class}" points="{points}"/>"#);
        legend += &format!(r#"<span><i class="{class}"></i>{label}</span>"#);
    }
    format!(
        r#"<figure><figcaption><b>{title}</b>{legend}</figcaption>
<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">{marks}</svg></figure>
"#
    )
}
