//! `fieldring doctor`.

#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args, _global: &crate::Global) -> anyhow::Result<()> {
    anyhow::bail!("this build has no `doctor`")
}
