// What opens over the page. Nothing is modal, since that would stand between the user and Disarm.

const closers = [] // Of all that is open, the latest last.

/** Have Escape call `close`, or no longer. */
export function closeOnEscape(close, isOpen) {
  if (closers.includes(close)) closers.splice(closers.indexOf(close), 1)
  if (isOpen) closers.push(close)
}

// Escape does one thing at a time. It first takes back a typed number, and leaves a well last.
document.addEventListener("keydown", (event) => {
  if (event.key !== "Escape" || !closers.length || event.target.matches(".unsent input")) return
  event.stopPropagation()
  closers.at(-1)()
}, {capture: true})

/** It takes the focus to its element with `data-first`, and gives it back. It leaves Disarm and typed text theirs. */
export class Dialog {
  constructor(element, closeButton) {
    this.element = element
    this.close = closeButton.onclick = () => {
      const hadFocus = element.contains(document.activeElement) || document.activeElement === document.body
      if (this.isOpen && hadFocus) this.opener?.focus({preventScroll: true})
      element.hidden = true
      closeOnEscape(this.close, false)
    }
  }

  get isOpen() {
    return !this.element.hidden
  }

  open() {
    if (!this.element.contains(document.activeElement)) this.opener = document.activeElement
    this.element.hidden = false
    closeOnEscape(this.close, true)
    if (!this.opener?.matches(".disarm, #disarm-all, [type=text]")) this.element.querySelector("[data-first]").focus()
  }

  toggle() {
    if (this.isOpen) this.close()
    else this.open()
  }
}
