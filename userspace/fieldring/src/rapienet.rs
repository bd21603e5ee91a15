//! `fieldring rapienet`.

#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn run(_args: Args, _global: &crate::Global) -> anyhow::Result<()> {
    anyhow::bail!("this build has no `rapienet`")
}

/// This protocol's part of `fieldring status`.
pub(crate) fn status_text(status: &serde_json::Value, _all: bool) -> String {
    crate::output::fields(status)
}
