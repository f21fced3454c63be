// A number of the engine's that the user can type over, and send with its form's button.

export class Field {
  constructor(form, send) {
    this.form = form
    this.input = form.querySelector("input")
    this.value = null
    this.isTyped = false
    this.input.oninput = () => {
      this.isTyped = true
      this.follow(this.value)
    }
    this.input.onblur = () => (this.isTyped &&= this.input.valueAsNumber !== this.value)
    this.input.onkeydown = (event) => {
      if (event.key === "Escape") this.reset()
    }
    form.onsubmit = (event) => {
      event.preventDefault()
      if (this.isTyped) send(this.input.valueAsNumber) // A second press would send the old value back.
      this.reset()
    }
  }

  /** Show the engine's value, unless the user has typed another. That one is marked until it is sent. */
  follow(value) {
    const hasChanged = value !== this.value
    this.value = value
    if (this.isTyped) this.mark(this.input.valueAsNumber !== value)
    else if (hasChanged) this.reset()
  }

  reset() {
    this.isTyped = false
    this.input.value = this.value ?? ""
    this.mark(false)
  }

  mark(isUnsent) {
    this.form.classList.toggle("unsent", isUnsent)
    this.form.querySelector(".in-force").textContent = isUnsent ? `not sent; still ${this.value}` : ""
  }
}
