// A test for `go test -exec`.
package runners

import (
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"
)

func TestWorkersShareAMap(t *testing.T) {
	var mutex sync.Mutex
	var group sync.WaitGroup
	counts := map[int]int{}
	for worker := 0; worker < 8; worker++ {
		group.Add(1)
		go func() {
			defer group.Done()
			for i := 0; i < 100; i++ {
				mutex.Lock()
				counts[i%4]++
				mutex.Unlock()
			}
			time.Sleep(time.Second)
		}()
	}
	group.Wait()
	if counts[3] != 200 {
		t.Fatalf("counted %v", counts)
	}
}

func TestFilesInATemporaryDirectory(t *testing.T) {
	path := filepath.Join(t.TempDir(), "note")
	if err := os.WriteFile(path, []byte("text"), 0o600); err != nil {
		t.Fatal(err)
	}
	if text, err := os.ReadFile(path); err != nil || string(text) != "text" {
		t.Fatal(string(text), err)
	}
}
