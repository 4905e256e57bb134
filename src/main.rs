//! The `requeue` binary: every command, with the HTTP step.

// The system's allocator took a tenth of an invocation's CPU.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

// The HTTP step never blocks, and one thread costs less memory and CPU than several.
#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    requeue::App::new().run().await
}
