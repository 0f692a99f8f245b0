//! One use of each part of tokio that reaches the kernel.

use std::process::Stdio;
use std::time::Duration;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket, UnixStream};
use tokio::process::Command;
use tokio::signal::unix::{signal, SignalKind};
use tokio::sync::mpsc;

/// Sends more than a socket holds, so that both ends must wait.
async fn echoes<S: AsyncRead + AsyncWrite + Send + 'static>(client: S, server: S) {
    let sent: Vec<u8> = b"0123456".repeat(100_000);
    let echo = tokio::spawn(async move {
        let (mut reader, mut writer) = tokio::io::split(server);
        tokio::io::copy(&mut reader, &mut writer).await.unwrap();
    });
    let ((mut reader, mut writer), mut received) = (tokio::io::split(client), Vec::new());
    let send = async { writer.write_all(&sent).await.and(writer.shutdown().await) };
    tokio::try_join!(send, reader.read_to_end(&mut received)).unwrap();
    echo.await.unwrap();
    assert!(received == sent);
}

#[tokio::test(flavor = "multi_thread")]
async fn streams() {
    for address in ["localhost:0", "[::1]:0"] {
        let listener = TcpListener::bind(address).await.unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap());
        let (client, (server, _)) = tokio::try_join!(client, listener.accept()).unwrap();
        echoes(client, server).await;
    }
    let (client, server) = UnixStream::pair().unwrap();
    echoes(client, server).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn datagrams() {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (own, mut buffer) = (socket.local_addr().unwrap(), [0; 8]);
    socket.send_to(b"ping", own).await.unwrap();
    assert_eq!(socket.recv_from(&mut buffer).await.unwrap(), (4, own));
}

#[tokio::test(flavor = "multi_thread")]
async fn processes_and_signals() {
    let mut user = signal(SignalKind::user_defined1()).unwrap();
    let script = ["-c", "kill -USR1 $PPID; echo sent"];
    let output = Command::new("sh").args(script).output().await.unwrap();
    assert_eq!(output.stdout, b"sent\n");
    user.recv().await.unwrap();

    let mut waiting = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    waiting.kill().await.unwrap();
    assert_eq!(waiting.wait().await.unwrap().code(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn files_timers_and_channels() {
    let (sender, mut receiver) = mpsc::channel(1);
    for number in 0..8_u64 {
        let sender = sender.clone();
        tokio::spawn(async move {
            let path = std::env::temp_dir().join(format!("tokio-guest-{number}"));
            tokio::time::sleep(Duration::from_secs(number % 2)).await;
            tokio::fs::write(&path, [number as u8]).await.unwrap();
            let bytes = tokio::fs::read(&path).await.unwrap();
            tokio::fs::remove_file(&path).await.unwrap();
            sender.send(bytes[0]).await.unwrap();
        });
    }
    drop(sender);
    let mut sum = 0;
    while let Some(number) = receiver.recv().await {
        sum += number;
    }
    assert_eq!(sum, 28);
}
