use ballast::rebuild::{BadRebuildSetting, RebuildPolicy};

use crate::site::assert_says;

#[derive(Debug, PartialEq, thiserror::Error)]
enum Refusal {
    #[error(transparent)]
    Malformed(#[from] toml::de::Error),
    #[error(transparent)]
    Senseless(#[from] BadRebuildSetting),
}

fn read(text: &str) -> Result<RebuildPolicy, Refusal> {
    let policy: RebuildPolicy = toml::from_str(text)?;
    policy.validate()?;
    Ok(policy)
}

#[test]
fn a_host_share_is_a_word_or_a_percentage() {
    for (text, percent) in
        [("'low'", 25), ("'Medium'", 50), ("'high'", 75), ("'40%'", 40), ("7", 7)]
    {
        let policy = read(&format!("host_share = {text}")).unwrap();
        assert_eq!(policy.host_share.percent(), percent);
        assert_eq!(read(&toml::to_string(&policy).unwrap()), Ok(policy));
    }
}

#[test]
fn nonsense_is_refused_by_name() {
    for (text, words) in [
        ("wiat = '1m'", "wiat"),
        ("host_share = 0", "from 1 to 99"),
        ("host_share = '100%'", "from 1 to 99"),
        ("scope = 'rack'", "appliance"),
        ("slots = 0", "rebuild.slots"),
        ("significance = nan", "rebuild.significance"),
        ("background_rate = 1.0", "rebuild.background_rate"),
        ("within = { a = ['b'], b = ['c'], c = ['a'] }", "inside itself"),
    ] {
        assert_says(&read(text).unwrap_err(), words);
    }
}
