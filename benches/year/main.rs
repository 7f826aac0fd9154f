//! A year of 1,000 drives under the real waiting, placement and arbitration code, beside two fixed
//! rules. `docs/rebuild.md` has the result and the assumptions.

mod fleet;
mod incidents;

use ballast::time::{HOUR, MILLISECOND, MINUTE, Span};
use fleet::{Layout, Rule, Setup, Totals};
use incidents::{YEAR, incidents};

const RACKS: usize = 10;
const SEEDS: u64 = 5;

fn main() {
    println!("Mean of {SEEDS} seeded years. Critical and offline time is in volume-hours.\n");
    println!("| Volumes | Rule | TB rebuilt | TB if every replacement ends | Critical | Offline |");
    println!("| --- | --- | --: | --: | --: | --: |");
    for (volumes, layout) in [
        ("4+2", Layout { k: 4, m: 2, copies: 1 }),
        ("2-way mirrors", Layout { k: 1, m: 0, copies: 2 }),
    ] {
        for (name, rule) in [
            ("Ballast", Rule::Ballast),
            ("Always at once", Rule::After(Span::ZERO)),
            ("Always after 15 minutes", Rule::After(15 * MINUTE)),
        ] {
            let years = |races| -> Vec<Totals> {
                let setup = Setup { racks: RACKS, layout, rule, races };
                (0..SEEDS).map(|seed| setup.run(&incidents(RACKS, YEAR, seed), YEAR)).collect()
            };
            let mean = |years: &[Totals], field: fn(&Totals) -> u64, unit: u64| {
                years.iter().map(|year| field(year) as f64 / unit as f64).sum::<f64>()
                    / SEEDS as f64
            };
            let (raced, ended) = (years(true), years(false));
            println!(
                "| {volumes} | {name} | {:.0} | {:.0} | {:.1} | {:.2} |",
                mean(&raced, |year| year.rebuilt, fleet::TB),
                mean(&ended, |year| year.rebuilt, fleet::TB),
                mean(&raced, |year| year.critical_ms, HOUR / MILLISECOND),
                mean(&raced, |year| year.offline_ms, HOUR / MILLISECOND),
            );
        }
    }
}
