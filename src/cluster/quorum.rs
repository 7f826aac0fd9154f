//! Which of a failover group's voters are enough. Every set that can take the group shares a voter
//! with every set that can hold it, so a new holder fences the old one and finds its last votes.

use super::Peer;

#[derive(Clone, Debug, Default)]
pub struct Voters {
    pub sites: Vec<Peer>,
    pub has_witness: bool,
}

impl Voters {
    pub fn all(&self) -> impl Iterator<Item = &Peer> {
        self.sites.iter().chain(self.has_witness.then_some(&Peer::Witness))
    }

    pub fn names(&self) -> Vec<String> {
        self.all().map(Peer::to_string).collect()
    }

    /// Whether those that `agree` can give the failover group a new holder.
    pub fn can_take(&self, agree: impl Fn(&Peer) -> bool) -> bool {
        self.sites.iter().all(&agree)
            || (self.has_witness && agree(&Peer::Witness) && self.any_site(&agree))
    }

    /// Whether those that `agree` let a holder go on, and make its votes count.
    pub fn can_hold(&self, agree: impl Fn(&Peer) -> bool) -> bool {
        if self.has_witness { self.can_take(agree) } else { self.any_site(agree) }
    }

    /// Whether it takes as many to hold the failover group as to take it.
    pub fn is_symmetric(&self) -> bool {
        self.has_witness || self.sites.len() == 1
    }

    pub fn any_site(&self, agree: impl Fn(&Peer) -> bool) -> bool {
        self.sites.iter().any(agree)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whoever_can_take_meets_whoever_can_hold() {
        for (count, has_witness) in (1..=4).flat_map(|count| [(count, false), (count, true)]) {
            let sites = (0..count).map(|site: u32| Peer::Site(site.to_string())).collect();
            let voters = Voters { sites, has_witness };
            let all: Vec<&Peer> = voters.all().collect();
            let within = |set: u32| {
                let all = &all;
                move |peer: &Peer| set >> all.iter().position(|one| *one == peer).unwrap() & 1 == 1
            };
            let sets = || 0..1u32 << all.len();
            assert!(sets().any(|set| voters.can_take(within(set))));
            for takers in sets().filter(|&set| voters.can_take(within(set))) {
                assert!(voters.can_hold(within(takers)));
                assert!(!voters.can_hold(within(!takers)), "{voters:?}: {takers:b}");
            }
        }
    }
}
