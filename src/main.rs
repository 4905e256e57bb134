//! The `requeue` binary: every command, with the HTTP step.

// The HTTP step never blocks, and one thread uses less memory and CPU than several.
#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    requeue::App::new().run().await
}
