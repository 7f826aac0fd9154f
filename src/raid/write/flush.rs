//! Making durable the writes that have ended.

use drivers::Command;

use crate::raid::task::{Stop, Task};

/// A journalled write is durable when it is acknowledged, so only the others need this.
pub async fn flush(task: &Task) -> Result<(), Stop> {
    task.until(|view| task.has_room(view.writers)).await?;
    let _epoch = task.volume.enter_epoch(&task.core);
    for member in task.view().writers.iter() {
        task.submit(&task.view(), &mut task.slot(), member, None, Command::flush());
    }
    task.wait_for_writers().await?;
    task.until_settled().await
}
