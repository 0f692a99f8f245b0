// Double-checked locking: the first check reads the pointer with no synchronisation.
package main

import (
	"fmt"
	"os"
	"sync"
)

type settings struct{ width, height int }

type lazy struct {
	lock     sync.Mutex
	instance *settings
}

func (l *lazy) get() *settings {
	if l.instance == nil {
		l.lock.Lock()
		if l.instance == nil {
			l.instance = &settings{width: 80, height: 24} // BUG
		}
		l.lock.Unlock()
	}
	return l.instance
}

func main() {
	all := make([]lazy, 300)
	var group sync.WaitGroup
	for worker := 0; worker < 4; worker++ {
		group.Add(1)
		go func() {
			defer group.Done()
			for i := range all {
				if s := all[i].get(); s.width*s.height != 80*24 {
					fmt.Fprintln(os.Stderr, "settings", i, "are blank")
					os.Exit(1)
				}
			}
		}()
	}
	group.Wait()
}
