//! Giving up capabilities once they are no longer needed. Linux keeps them for each thread.

use caps::{CapSet, Capability, CapsHashSet};

use crate::Config;

/// For opening the link again, and for its addresses. Only the link's keeper has them.
pub(crate) const LINK: [Capability; 4] = [
    Capability::CAP_NET_RAW,
    Capability::CAP_NET_ADMIN,
    Capability::CAP_BPF,
    Capability::CAP_IPC_LOCK,
];

/// What threads need that write `state_dir` or remove the shared memory's files.
pub(crate) fn for_files(config: &Config) -> Vec<Capability> {
    // Root may remove any file in /dev/shm, which is its folder.
    let gave_files_away = config.access != Default::default() && !nix::unistd::geteuid().is_root();
    let needs = [
        (config.state_dir.is_some(), Capability::CAP_DAC_OVERRIDE),
        (gave_files_away, Capability::CAP_FOWNER),
    ];
    needs
        .into_iter()
        .filter_map(|(is_needed, capability)| is_needed.then_some(capability))
        .collect()
}

/// Makes the calling thread, and those that it starts, give up all but `kept` for good.
pub(crate) fn keep_only(kept: &[Capability]) {
    let give_up = || {
        let held = caps::read(None, CapSet::Permitted)?;
        let kept: CapsHashSet = kept
            .iter()
            .copied()
            .filter(|capability| held.contains(capability))
            .collect();
        [CapSet::Effective, CapSet::Permitted]
            .into_iter()
            .try_for_each(|set| caps::set(None, set, &kept))
    };
    if let Err(error) = give_up() {
        tracing::warn!("cannot give up capabilities: {error}");
    }
    // Or root would get them all back by running a program.
    let _ = nix::sys::prctl::set_no_new_privs();
}

/// Makes the calling thread give up, for good, every capability that it does not need to stop
/// the nodes of `configs`. Call it when all have started; their own threads do so by themselves.
pub fn drop_privileges(configs: &[Config]) {
    keep_only(&configs.iter().flat_map(for_files).collect::<Vec<_>>());
}
