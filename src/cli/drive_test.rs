//! `ballast drive test`. The comments on its options are help text.

use drivers::drive_test::{self, Options, Outcome};
use drivers::{DriveUri, QuirkChange};

use super::common::Common;
use super::show::printable;
use crate::api::{CallError, ErrorKind, parse_drive};

#[derive(clap::Args)]
pub struct Args {
    /// A PCI address, the path of a device or a file, or nvme-tcp://HOST:PORT/NQN
    #[arg(value_parser = parse_drive)]
    uri: DriveUri,
    /// Write even to a drive that holds data, destroying it
    #[arg(long)]
    force: bool,
    /// Put the drive's serial number and address in the report
    #[arg(long)]
    show_serial: bool,
    /// Add a quirk, or remove one with a - in front of its name; may be repeated
    #[arg(long = "quirk", value_name = "NAME", allow_hyphen_values = true)]
    #[arg(alias = "quirks", value_delimiter = ',')]
    quirks: Vec<QuirkChange>,
}

/// Prints the report, and then fails unless every check has passed.
pub fn run(args: Args, common: &Common) -> Result<(), CallError> {
    let mut options = Options::default();
    (options.force, options.show_serial) = (args.force, args.show_serial);
    options.quirks = args.quirks;
    let report =
        drive_test::run(&args.uri, &options).map_err(|error| ErrorKind::Failed.because(error.0))?;
    common.print(&report, || report.to_string().lines().map(printable).collect())?;
    match (&report.names_of(Outcome::Failed)[..], report.holds) {
        ([], Some(what)) => Err(ErrorKind::Refused.because(format!(
            "the drive holds {what}, so it was only read; to destroy that and run every check, add \
             --force"
        ))),
        ([], None) if report.passed() => Ok(()),
        ([], None) => Err(ErrorKind::Failed.because("the drive stopped working during the test")),
        (failed, _) => {
            Err(ErrorKind::Failed.because(format!("the drive failed: {}", failed.join(", "))))
        }
    }
}
